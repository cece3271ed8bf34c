#include "dynamics/dynamics.hpp"

#include <algorithm>
#include <tuple>

#include "bindings/common.hpp"
#include "dynamics/filter.hpp"
#include "dynamics/rollout.hpp"

namespace koopset::bindings {
namespace {

// A row for each instruction and for each addend, with the fields in their order.
Program make_program(Index arguments, const Array& instructions, const Array& addends) {
  Program program{arguments, {}, {}};
  const auto whole = [](double value) { return static_cast<Index>(value); };
  for (Index k = 0; k < instructions.shape(0); ++k) {
    const double* row = instructions.data(k);
    program.instructions.push_back({static_cast<Program::Kind>(whole(row[0])), whole(row[1]),
                                    whole(row[2]), row[3], row[4], row[5]});
  }
  for (Index k = 0; k < addends.shape(0); ++k) {
    program.addends.push_back({whole(addends.data(k)[0]), addends.data(k)[1]});
  }
  return program;
}

// `outside` is None, or maps windows (runs, window) to the values after the 1.
Array rollout(const Dynamics& dynamics, const py::object& outside, const Array& models,
              const Array& starts, const Array& inputs, const Array& noise,
              const Indices& noise_offsets, const Vector& limits, Index stride, int threads) {
  const Index steps = inputs.shape(1);
  Rollout job{dynamics,
              {},
              rows_of(models),
              rows_of(starts),
              {inputs.data(), inputs.shape(0), steps * dynamics.drives},
              rows_of(noise),
              noise_offsets,
              limits,
              steps,
              stride};
  if (!outside.is_none()) {
    job.outside = [&](Matrix& block) {
      const InPython scope;
      const Matrix windows = block.topRows(dynamics.window()).transpose();
      const auto lifted = outside(windows).cast<Array>();
      block.bottomRows(block.rows() - dynamics.window() - 1) = rows_of(lifted).transpose();
    };
  }
  Array result({models.shape(0), starts.shape(0), job.kept(), limits.size()});
  double* out = result.mutable_data();
  {
    const py::gil_scoped_release no_gil;
    job.run(out, watched(threads));
  }
  return result;
}

// `measured` is (rows, runs, outputs), and `inputs` holds what comes before each of its last rows.
// Gives the last `kept` windows and forecast errors.
std::pair<Array, Array> follow(Filter& filter, const Array& measured, const Array& inputs,
                               Index kept) {
  const Index rows = measured.shape(0);
  const Index runs = measured.shape(1);
  const Index first_driven = rows - inputs.shape(0);
  const Index width = filter.windows().cols();
  const Index outputs = measured.shape(2);
  const Index drives = inputs.shape(2);
  Array windows({kept, runs, width});
  Array errors({kept, runs, outputs});
  for (Index t = 0; t < rows; ++t) {
    if (PyErr_CheckSignals() != 0) throw py::error_already_set();
    if (t >= first_driven) {
      const double* now = inputs.data() + (t - first_driven) * runs * drives;
      filter.predict(Matrix::ConstMapType(now, runs, drives));
    }
    filter.correct(Matrix::ConstMapType(measured.data(t), runs, outputs));
    if (const Index k = t + kept - rows; k >= 0) {
      std::copy_n(filter.windows().data(), runs * width, windows.mutable_data(k));
      std::copy_n(filter.errors().data(), runs * outputs, errors.mutable_data(k));
    }
  }
  return {windows, errors};
}

void bind_dynamics(py::module_& module) {
  using Places = std::vector<Index>;
  py::class_<Program>(module, "Program", py::module_local()).def(py::init(&make_program));
  py::class_<Dynamics>(module, "Dynamics", py::module_local())
      .def(py::init<Program, Places, Places, Index, Index, Index>())
      .def("rollout", rollout);
  py::class_<Filter>(module, "Filter", py::module_local())
      .def(py::init([](const Dynamics& dynamics, const Matrix& theta, const Matrix& gain,
                       const Matrix& correction, const Matrix& noise_root, const Vector& mean,
                       const Matrix& prior_root, const Matrix& stored) {
        return Filter(dynamics, theta, {gain, correction, noise_root, mean, prior_root}, stored);
      }))
      .def("follow", follow)
      .def("__deepcopy__", [](const Filter& filter, const py::dict&) { return filter; });
}

const Binding dynamics_names(bind_dynamics);

}  // namespace
}  // namespace koopset::bindings
