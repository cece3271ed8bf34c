#include "dynamics/dynamics.hpp"

#include <algorithm>
#include <tuple>

#include "bindings/common.hpp"
#include "dynamics/filter.hpp"
#include "dynamics/rollout.hpp"
#include "linalg/tile.hpp"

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

// The values at `places`, a row each. The arguments have a column for each sample.
template <Index Count, class Value>
Matrix values_at(const Program& program, const Array& arguments, const Indices& places) {
  const FlushDenormals flush{true};  // as in a rollout. Eigen's exp ends at a denormal, not at 0.
  const Index samples = arguments.shape(1);
  Matrix block = Matrix::Zero(program.values(), Count * sizeof(Value) / sizeof(double));
  Matrix values(places.size(), samples);
  for (Index first = 0; first < samples; first += block.cols()) {
    const Index count = std::min(block.cols(), samples - first);
    block.topLeftCorner(program.arguments, count) = rows_of(arguments).middleCols(first, count);
    program.evaluate<Count>(reinterpret_cast<Value*>(block.data()));
    for (Index k = 0; k < places.size(); ++k) {
      std::copy_n(&block(places[k], 0), count, &values(k, first));
    }
  }
  return values;
}

// `outside` is None, or maps windows and drives, a row a run, to what Θ multiplies.
Array rollout(const Dynamics& dynamics, const py::object& outside, const Array& models,
              const Array& starts, const Array& inputs, const Vector& limits, int threads,
              Index stride, const Array& noise, const Indices& noise_offsets) {
  const Index steps = inputs.shape(1);
  Rollout job{dynamics,
              {},
              {models.data(), models.shape(0), models.shape(1) * models.shape(2)},
              rows_of(starts),
              {inputs.data(), inputs.shape(0), steps * dynamics.drives},
              rows_of(noise),
              noise_offsets,
              limits,
              steps,
              stride};
  if (!outside.is_none()) {
    job.outside = [&](Matrix& block, const Matrix& drives) {
      const InPython scope;
      const Matrix windows = block.topRows(dynamics.window()).transpose();
      const auto lifted = outside(windows, Matrix(drives.transpose())).cast<Array>();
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

// `observer` is Python's record of that name.
Filter make_filter(const Dynamics& dynamics, const Matrix& theta, const py::object& observer,
                   const Matrix& stored) {
  const auto part = [&](const char* name) { return observer.attr(name).cast<Matrix>(); };
  return {dynamics,
          theta,
          {part("gain"), part("correction"), part("noise_root"),
           observer.attr("mean").cast<Vector>(), part("prior_root")},
          stored};
}

void bind_dynamics(py::module_& module) {
  using Places = std::vector<Index>;
  py::class_<Program>(module, "Program", py::module_local())
      .def(py::init(&make_program))
      .def("evaluate", [](const Program& program, const Array& arguments, const Indices& places) {
        return arguments.shape(1) < 8 ? values_at<1, double>(program, arguments, places)
                                      : values_at<32 / kLanes, Pack>(program, arguments, places);
      });
  py::class_<Dynamics>(module, "Dynamics", py::module_local())
      .def(py::init<Program, Places, Places, Index, Index, Index>())
      .def("rollout", rollout, "outside"_a, "models"_a, "starts"_a, "inputs"_a, "limits"_a,
           "threads"_a, "stride"_a = 1, "noise"_a = Matrix(), "offsets"_a = Indices());
  py::class_<Filter>(module, "Filter", py::module_local())
      .def(py::init(&make_filter))
      .def("follow", follow)
      .def("state", &Filter::state)
      .def("resumed", [](Filter copy, const Filter::State& state) {
        copy.resume(state);
        return copy;
      });
}

const Binding dynamics_names(bind_dynamics);

}  // namespace
}  // namespace koopset::bindings
