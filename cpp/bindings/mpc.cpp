#include <memory>
#include <mutex>
#include <tuple>

#include "bindings/common.hpp"
#include "mpc/step.hpp"

namespace koopset::bindings {
namespace {

constexpr Index kFewMoves = 100;  // a step ends sooner than anyone can press Ctrl-C

// A matrix of SciPy's, in compressed rows.
mpc::Sparse compressed(const py::object& matrix) {
  return {matrix.attr("indptr").cast<Indices>(), matrix.attr("indices").cast<Indices>(),
          matrix.attr("data").cast<Vector>()};
}

Vector flat_copy(const Array& array) { return Vector::ConstMapType(array.data(), array.size()); }

// Keeps alive the arrays that its stepper reads in place.
class MpcStepper {
 public:
  explicit MpcStepper(const py::kwargs& parts)
      : stepper_({.pulses = kept(parts["pulses"]),
                  .convolution = compressed(parts["convolution"]),
                  .drive = parts["convolution"].attr("data").cast<Indices>(),
                  .basis = kept(parts["basis"]),
                  .to_terms = compressed(parts["to_terms"]),
                  .to_hard = compressed(parts["to_hard"]),
                  .to_soft = compressed(parts["to_soft"]),
                  .slopes = kept(parts["slopes"]),
                  .curvatures = kept(parts["curvatures"]),
                  .hard = kept(parts["hard"]),
                  .soft = kept(parts["soft"]),
                  .shares = parts["shares"].cast<Vector>(),
                  .slack_weights = parts["slack_weights"].cast<Vector>(),
                  .tail = parts["tail"].cast<double>(),
                  .regret = parts["regret"].cast<bool>()}) {}

  auto plan(Array& paths, const Array& drives, const Array& aims, const Array& hard_limits,
            const Array& soft_limits, int max_iterations, const py::function& rescue) {
    const Matrix::MapType rows(paths.mutable_data(), paths.shape(0), paths.shape(1));
    const auto in_python = [&](const mpc::Instance& given) {
      const InPython scope;
      auto [v, scenarios] = rescue(given.terms, given.soft_gaps, given.hard_gaps, given.slope,
                                   given.price, given.handicaps)
                                .cast<std::pair<Vector, std::vector<Index>>>();
      return mpc::Solution{v, scenarios};
    };
    mpc::Stepper::Outcome outcome;
    const py::gil_scoped_release no_gil;
    const std::scoped_lock one_at_a_time(mutex_);
    watched(stepper_.moves() > kFewMoves ? 1 : 0).run_once([&] {
      outcome = stepper_.plan(rows, flat_copy(drives), flat_copy(aims), flat_copy(hard_limits),
                              flat_copy(soft_limits), max_iterations, in_python);
    });
    return std::tuple(outcome.costs, outcome.size, outcome.scenarios);
  }

 private:
  mpc::View kept(const py::object& matrix) { return rows_of(arrays_.emplace_back(matrix)); }

  std::vector<Array> arrays_;
  mpc::Stepper stepper_;
  std::mutex mutex_;
};

void bind_mpc(py::module_& module) {
  py::class_<MpcStepper>(module, "MpcStepper", py::module_local())
      .def(py::init<const py::kwargs&>())
      .def("plan", &MpcStepper::plan);
}

const Binding mpc_names(bind_mpc);

}  // namespace
}  // namespace koopset::bindings
