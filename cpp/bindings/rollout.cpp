#include "rollout/rollout.hpp"

#include <tuple>

#include "bindings/common.hpp"

namespace koopset::bindings {
namespace {

// Any observables: Python maps windows (runs, window) to (runs, observables), many runs a call.
class PythonLifting final : public Lifting {
 public:
  PythonLifting(Index window, Index count, py::function function)
      : Lifting(window + count, Indices::LinSpaced(count, window, window + count - 1), 1024),
        function_(std::move(function)) {}

  void lift(Matrix& block) const override {
    const InPython scope;
    const Index count = observables.size();
    const Matrix windows = block.topRows(rows - count).transpose();
    const auto lifted = function_(windows).cast<Array>();
    block.bottomRows(count) = rows_of(lifted).transpose();
  }

 private:
  py::function function_;
};

Array rollout(const Lifting& lifting, const Array& models, const Array& starts, const Array& inputs,
              const Array& noise, const Indices& noise_offsets, const Vector& limits,
              Index first_kept, Index stride, Index outputs, Index stored, int threads) {
  const Index steps = inputs.shape(1);
  const Index drives = inputs.shape(2);
  const Rollout job{
      rows_of(models), rows_of(starts), {inputs.data(), inputs.shape(0), steps * drives},
      rows_of(noise),  noise_offsets,   limits,
      steps,           first_kept,      stride,
      outputs,         drives,          stored};
  Array result({models.shape(0), starts.shape(0), job.kept(), outputs});
  double* out = result.mutable_data();
  {
    const py::gil_scoped_release no_gil;
    job.run(lifting, out, watched(threads));
  }
  return result;
}

void bind_rollout(py::module_& module) {
  py::class_<Lifting>(module, "Lifting", py::module_local()).def("rollout", rollout);

  using Instructions = std::vector<std::tuple<Index, Index, double, double, double>>;
  module.def("program_lifting",
             [](Index window, const Instructions& instructions,
                const Indices& observables) -> std::unique_ptr<Lifting> {
               std::vector<ProgramLifting::Instruction> program;
               for (const auto& [left, right, shift, low, high] : instructions) {
                 program.push_back({left, right, shift, low, high});
               }
               return std::make_unique<ProgramLifting>(window, program, observables);
             });
  module.def("python_lifting",
             [](Index window, Index count, const py::function& f) -> std::unique_ptr<Lifting> {
               return std::make_unique<PythonLifting>(window, count, f);
             });
}

const Binding rollout_names(bind_rollout);

}  // namespace
}  // namespace koopset::bindings
