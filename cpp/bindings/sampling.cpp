#include "bindings/common.hpp"
#include "chains/chains.hpp"
#include "chains/mixing.hpp"
#include "chains/rays.hpp"
#include "kernels/shifted.hpp"
#include "targets/distance_band.hpp"
#include "targets/preconditioner.hpp"
#include "targets/spectral_band.hpp"

namespace koopset::bindings {
namespace {

// Python keeps the two functions alive, so workers may copy this without the GIL.
class PythonConstraint final : public Constraint {
 public:
  PythonConstraint(double lower, double upper, py::handle value, py::handle gradient)
      : Constraint(lower, upper), value_(value), gradient_(gradient) {}

  std::unique_ptr<Constraint> clone() const override {
    return std::make_unique<PythonConstraint>(*this);
  }

  double value(const Vector& x) override {
    const InPython scope;
    return value_(Array(x.size(), x.data())).cast<double>();
  }

  bool gradient(const Vector& x, Vector& out) override {
    const InPython scope;
    const auto result = gradient_(Array(x.size(), x.data())).cast<Array>();
    out = Vector::ConstMapType(result.data(), x.size());
    return out.allFinite();
  }

 private:
  py::handle value_, gradient_;
};

// Binds a constructor as a function that returns the base class.
template <class Base, class Derived, class... Arguments>
std::shared_ptr<Base> make(const Arguments&... arguments) {
  return std::make_shared<Derived>(arguments...);
}

void bind_constraints(py::module_& module) {
  py::class_<Constraint, std::shared_ptr<Constraint>>(module, "Constraint", py::module_local())
      .def("admits", [](Constraint& constraint, const Array& points) {
        py::array_t<bool> inside(points.shape(0));
        for (Index k = 0; k < inside.size(); ++k) {
          if (PyErr_CheckSignals() != 0) throw py::error_already_set();
          inside.mutable_at(k) = constraint.margin(constraint.value(rows_of(points).row(k))) >= 0;
        }
        return inside;
      });
  module.def("spectral_band",
             make<Constraint, SpectralBand, double, double, Index, Indices, Vector>, "lower"_a,
             "upper"_a, "size"_a, "block"_a, "balance"_a);
  module.def("distance_band",
             make<Constraint, DistanceBand, double, double, std::shared_ptr<Kernel>>, "lower"_a,
             "upper"_a, "kernel"_a);
  module.def("python_constraint",
             make<Constraint, PythonConstraint, double, double, py::handle, py::handle>, "lower"_a,
             "upper"_a, "value"_a, "gradient"_a, py::keep_alive<0, 3>(), py::keep_alive<0, 4>());
}

void bind_mass_matrices(py::module_& module) {
  const py::class_<MassMatrix, std::shared_ptr<MassMatrix>> base(module, "MassMatrix",
                                                                 py::module_local());
  module.def("sparse_mass", sparse_mass, "values"_a, "entries"_a, "starts"_a);
  module.def("kronecker_mass", kronecker_mass, "left"_a, "right"_a);
  module.def("gaussian_directions", gaussian_directions);
  module.def("triangular_mass", triangular_mass, "factor"_a, "entries"_a);
  module.def(
      "gramian_factors",
      [](const Matrix& transition, const Matrix& initial, const Matrix& readout, bool whitens,
         const std::vector<std::int64_t>& horizons, const Indices& rows, const Indices& columns,
         bool diagonal, int threads) {
        const py::gil_scoped_release no_gil;
        auto [left, right] = gramian_factors({transition, initial, readout, whitens, horizons},
                                             rows, columns, diagonal, watched(threads));
        return std::pair(std::move(left), std::move(right));
      },
      "transition"_a, "initial"_a, "readout"_a, "whitens"_a, "horizons"_a, "rows"_a, "columns"_a,
      "diagonal"_a, "threads"_a);
  module.def("metric_factor",
             [](const Kernel& kernel, const MassMatrix& base, const Indices& entries, int threads) {
               const py::gil_scoped_release no_gil;
               return metric_factor(kernel, base, entries, watched(threads));
             });
}

template <class Report, class Value>
py::array_t<Value> column(const std::vector<Report>& reports, Value Report::* field) {
  py::array_t<Value> values(std::ssize(reports));
  Value* next = values.mutable_data();
  for (const Report& report : reports) *next++ = report.*field;
  return values;
}

py::dict as_table(const std::vector<ChainReport>& r) {
  using R = ChainReport;
  py::dict table;
  table["acceptance"] = column(r, &R::acceptance);
  table["proposals"] = column(r, &R::proposals);
  table["divergences"] = column(r, &R::divergences);
  table["reflections"] = column(r, &R::reflections);
  table["rejected_reflections"] = column(r, &R::rejected_reflections);
  table["gradients"] = column(r, &R::gradients);
  table["step_size"] = column(r, &R::step_size);
  table["scale"] = column(r, &R::scale);
  table["distance"] = column(r, &R::distance);
  return table;
}

py::dict as_table(const std::vector<RayReport>& r) {
  py::dict table;
  table["proposals"] = column(r, &RayReport::proposals);
  table["evaluations"] = column(r, &RayReport::evaluations);
  return table;
}

// Runs a batch into the caller's arrays, and returns its reports by column.
py::dict run_into(const py::dict& batch, const auto& run) {
  auto points = batch["points"].cast<Array>();
  auto distances = batch["distances"].cast<Array>();
  Draws draws{batch["numbers"].cast<Indices>(),
              batch["starts"].cast<Indices>(),
              batch["rows"].cast<Indices>(),
              {points.mutable_data(), points.shape(0), points.shape(1)},
              {distances.mutable_data(), distances.size()}};
  const py::object progress = batch["progress"];
  const ThreadPool pool =
      watched(batch["threads"].cast<int>(), [&] { progress(draws.finished.load()); });
  return as_table([&] {
    const py::gil_scoped_release no_gil;
    return run(draws, pool);
  }());
}

void bind_samplers(py::module_& module) {
  py::class_<Problem>(module, "Problem", py::module_local())
      .def(py::init([](const std::shared_ptr<Kernel>& kernel,
                       const std::shared_ptr<MassMatrix>& mass,
                       const std::vector<std::shared_ptr<Constraint>>& constraints,
                       std::uint64_t seed, bool paired, bool rough) {
             return Problem{kernel, mass,   {constraints.begin(), constraints.end()},
                            seed,   paired, rough};
           }),
           "kernel"_a, "mass"_a, "constraints"_a, "seed"_a, "paired"_a = false, "rough"_a = true,
           py::keep_alive<1, 4>())
      .def("prerun",
           [](const Problem& problem, Index count, double step_size) {
             const py::gil_scoped_release no_gil;
             Matrix starts;
             watched(1).run_once([&] { starts = prerun(problem, count, step_size); });
             return starts;
           })
      .def("pilot_ray",
           [](const Problem& problem, double farthest) {
             const py::gil_scoped_release no_gil;
             Matrix rows;
             watched(1).run_once([&] { rows = pilot_ray(problem, farthest); });
             return rows;
           })
      .def("calibrated",
           [](const Problem& problem, const py::dict& batch, const py::kwargs& given) {
             const Calibrated method{
                 given["targets"].cast<Vector>(),    given["scales"].cast<Vector>(),
                 given["step_sizes"].cast<Vector>(), given["width"].cast<double>(),
                 given["warmup"].cast<int>(),        given["target_acceptance"].cast<double>(),
                 given["max_leapfrog"].cast<int>(),  given["thinning"].cast<int>()};
             return run_into(batch, [&](Draws& draws, const ThreadPool& pool) {
               return run_chains(problem, method, draws, pool);
             });
           })
      .def("plain",
           [](const Problem& problem, const py::dict& batch, const py::kwargs& given) {
             const Plain method{{given["extent"].cast<double>(), given["values"].cast<Vector>(),
                                 given["slopes"].cast<Vector>()},
                                given["positions"].cast<Matrix>(),
                                given["step_size"].cast<double>(),
                                given["n_leapfrog"].cast<int>()};
             return run_into(batch, [&](Draws& draws, const ThreadPool& pool) {
               return run_chains(problem, method, draws, pool);
             });
           })
      .def("rays", [](const Problem& problem, const py::dict& batch, const py::kwargs& given) {
        const Rays method{given["targets"].cast<Vector>(), given["tolerances"].cast<Vector>(),
                          given["scales"].cast<Vector>(), given["slopes"].cast<Vector>(),
                          given["radius"].cast<double>()};
        return run_into(batch, [&](Draws& draws, const ThreadPool& pool) {
          return run_rays(problem, method, draws, pool);
        });
      });
}

// A row for each quantity of `draws`, which is (quantities, chains, draws a chain).
Matrix mixing_table(const Array& draws, Index groups, const Vector& scores, int threads) {
  const py::gil_scoped_release no_gil;
  Matrix table(draws.shape(0), 4);
  watched(threads).run(table.rows(), [&]() -> Task {
    return [&](Index k) {
      const Mixing m =
          measure_mixing({draws.data(k), draws.shape(1), draws.shape(2)}, groups, scores);
      std::ranges::copy(std::array{m.r_hat, m.folded_r_hat, m.ess, m.autocorrelation},
                        &table(k, 0));
    };
  });
  return table;
}

void bind_sampling(py::module_& module) {
  module.def("measure_mixing", mixing_table);
  module.def("shifted_kernel", make<Kernel, ShiftedKernel, Vector, std::shared_ptr<Kernel>>,
             "nominal"_a, "kernel"_a);
  bind_constraints(module);
  bind_mass_matrices(module);
  bind_samplers(module);
}

const Binding sampling_names(bind_sampling);

}  // namespace
}  // namespace koopset::bindings
