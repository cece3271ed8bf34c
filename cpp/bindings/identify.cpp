#include <tuple>
#include <utility>

#include "bindings/common.hpp"
#include "identify/laguerre.hpp"
#include "identify/prediction_error.hpp"

namespace koopset::bindings {
namespace {

// A subspace start is near its minimum, where even slight damping hides the weak directions.
constexpr double kSubspaceDamping = 1e-6;

// Keeps the arrays that the segments are views of.
struct BoundPredictionError {
  BoundPredictionError(Array u, Array y, const Indices& starts, const Indices& lengths,
                       double start_ridge, Index states, const Matrix& theta, const Matrix& ridge,
                       const Matrix& whitener, double filter_limit, double plant_limit, int threads)
      : inputs(std::move(u)),
        readings(std::move(y)),
        segments{rows_of(inputs), rows_of(readings), starts, lengths, start_ridge},
        error({states, inputs.shape(1), whitener.rows(), theta.rows() - states - whitener.rows()},
              segments, theta, ridge, whitener, {filter_limit, plant_limit}, watched(threads)) {}

  std::tuple<Matrix, bool> minimise(double tolerance, Index most_steps) {
    Vector unknowns = error.unknowns();
    const LevenbergMarquardt search{tolerance, most_steps, kSubspaceDamping};
    const bool ended =
        search.minimise(error, unknowns).ending != LevenbergMarquardt::Ending::kOutOfSteps;
    return {error.with(unknowns), ended};
  }

  std::tuple<double, Vector, Matrix> linearise() {
    auto model = error.linearise(error.unknowns());
    return {model.value, std::move(model.gradient), std::move(model.gram)};
  }

  Matrix filtered() const { return error.filtered(); }

  Array inputs, readings;
  identify::Segments segments;
  identify::PredictionError error;
};

void bind_identify(py::module_& module) {
  const py::call_guard<py::gil_scoped_release> no_gil;
  py::class_<BoundPredictionError>(module, "PredictionError", py::module_local())
      .def(py::init<Array, Array, const Indices&, const Indices&, double, Index, const Matrix&,
                    const Matrix&, const Matrix&, double, double, int>(),
           "inputs"_a, "readings"_a, "starts"_a, "lengths"_a, "start_ridge"_a, "states"_a,
           "theta"_a, "ridge"_a, "whitener"_a, "filter_limit"_a, "plant_limit"_a, "threads"_a)
      .def("minimise", &BoundPredictionError::minimise, no_gil)
      .def("linearise", &BoundPredictionError::linearise, no_gil)
      .def("filtered", &BoundPredictionError::filtered, no_gil);
  module.def("laguerre_states", [](const Array& signals, double pole, Index filters) {
    return identify::laguerre_states(rows_of(signals), pole, filters);
  });
}

const Binding identify_names(bind_identify);

}  // namespace
}  // namespace koopset::bindings
