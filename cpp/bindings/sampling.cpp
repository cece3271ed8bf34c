#include "bindings/common.hpp"
#include "chains/chains.hpp"
#include "targets/preconditioner.hpp"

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

py::tuple sample(const Problem& problem, const Method& method, const Indices& numbers, Index count,
                 int threads, const py::function& progress) {
  const Index size = problem.kernel->nominal().size();
  Array points({count, size});
  Array distances(count);
  std::atomic<Index> finished = 0;
  Draws draws{
      numbers, {points.mutable_data(), count, size}, {distances.mutable_data(), count}, finished};
  std::vector<ChainReport> reports;
  {
    const py::gil_scoped_release no_gil;
    reports =
        run_chains(problem, method, draws, watched(threads, [&] { progress(finished.load()); }));
  }
  py::list table;
  for (const ChainReport& r : reports) {
    table.append(py::dict("acceptance"_a = r.acceptance, "proposals"_a = r.proposals,
                          "divergences"_a = r.divergences, "reflections"_a = r.reflections,
                          "rejected_reflections"_a = r.rejected_reflections,
                          "gradients"_a = r.gradients, "step_size"_a = r.step_size,
                          "scale"_a = r.scale, "distance"_a = r.distance));
  }
  return py::make_tuple(points, distances, table);
}

void bind_mass_matrices(py::module_& module) {
  const py::class_<MassMatrix, std::shared_ptr<MassMatrix>> mass(module, "MassMatrix",
                                                                 py::module_local());
  module.def("sparse_mass", sparse_mass, "factor"_a);
  module.def("kronecker_mass", kronecker_mass, "left"_a, "right"_a);
  module.def("triangular_mass", triangular_mass, "factor"_a, "entries"_a);
  module.def("gramian_factors",
             [](const Kernel& kernel, const Indices& rows, const Indices& columns, bool diagonal) {
               const py::gil_scoped_release no_gil;
               std::pair<Matrix, Matrix> factors;
               watched(1).run_once([&] {
                 factors = gramian_factors(dynamic_cast<const KoopmanKernel&>(kernel), rows,
                                           columns, diagonal);
               });
               return factors;
             });
  module.def("metric_factor",
             [](const Kernel& kernel, const MassMatrix& base, const Indices& entries, int threads) {
               const py::gil_scoped_release no_gil;
               return metric_factor(kernel, base, entries, watched(threads));
             });
}

void bind_constraints(py::module_& module) {
  const py::class_<Constraint, std::shared_ptr<Constraint>> constraint(module, "Constraint",
                                                                       py::module_local());
  module.def("spectral_band", spectral_band, "lower"_a, "upper"_a, "size"_a, "block"_a,
             "balance"_a);
  module.def(
      "distance_band",
      [](double lower, double upper, const std::shared_ptr<Kernel>& kernel) {
        return distance_band(lower, upper, kernel);
      },
      "lower"_a, "upper"_a, "kernel"_a);
  module.def(
      "python_constraint",
      [](double lower, double upper, py::handle value,
         py::handle gradient) -> std::shared_ptr<Constraint> {
        return std::make_shared<PythonConstraint>(lower, upper, value, gradient);
      },
      "lower"_a, "upper"_a, "value"_a, "gradient"_a, py::keep_alive<0, 3>(),
      py::keep_alive<0, 4>());
}

const Binding sampling_names([](py::module_& module) {
  bind_mass_matrices(module);
  bind_constraints(module);

  py::class_<Problem>(module, "Problem", py::module_local())
      .def(py::init(
               [](const std::shared_ptr<Kernel>& kernel, const std::shared_ptr<MassMatrix>& mass,
                  const std::vector<std::shared_ptr<Constraint>>& constraints, std::uint64_t seed) {
                 return Problem{kernel, mass, {constraints.begin(), constraints.end()}, seed};
               }),
           "kernel"_a, "mass"_a, "constraints"_a, "seed"_a, py::keep_alive<1, 4>())
      .def("prerun",
           [](const Problem& problem, Index count, double step_size) {
             const py::gil_scoped_release no_gil;
             Matrix starts;
             watched(1).run_once([&] { starts = prerun(problem, count, step_size); });
             return starts;
           })
      .def("calibrated",
           [](const Problem& problem, const Vector& distances, double width, int warmup,
              double target_acceptance, int max_leapfrog, int thinning, const Indices& numbers,
              Index count, int threads, const py::function& progress) {
             return sample(
                 problem,
                 Calibrated{distances, width, warmup, target_acceptance, max_leapfrog, thinning},
                 numbers, count, threads, progress);
           })
      .def("plain",
           [](const Problem& problem, const Matrix& starts, double range, const Vector& values,
              const Vector& slopes, double step_size, int n_leapfrog, const Indices& numbers,
              Index count, int threads, const py::function& progress) {
             return sample(problem, Plain{{range, values, slopes}, starts, step_size, n_leapfrog},
                           numbers, count, threads, progress);
           });
});

}  // namespace
}  // namespace koopset::bindings
