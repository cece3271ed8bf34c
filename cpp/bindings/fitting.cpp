#include <tuple>

#include "bindings/common.hpp"
#include "fitting/forecast_error.hpp"
#include "fitting/normal_equations.hpp"

namespace koopset::bindings {
namespace {

Regressors make_regressors(
    const std::vector<std::pair<Index, Index>>& taps,
    const std::vector<std::tuple<Index, Index, double, double, double>>& operations,
    const std::vector<Index>& terms) {
  Regressors made{{}, {}, terms};
  for (const auto& [lag, column] : taps) made.taps.push_back({lag, column});
  for (const auto& [left, right, shift, low, high] : operations) {
    made.operations.push_back({left, right, shift, low, high});
  }
  return made;
}

std::tuple<Vector, Vector, Matrix> forecast_error(const Regressors& regressors, const Array& log,
                                                  const Indices& starts, const Indices& lengths,
                                                  const Matrix& coefficients, double limit,
                                                  int derivatives, int threads) {
  const ForecastError job{regressors, rows_of(log), coefficients.rows(), starts, lengths};
  const auto wanted = static_cast<ForecastError::Derivatives>(derivatives);
  const py::gil_scoped_release no_gil;
  auto sums = job.sums(coefficients, limit, wanted, watched(threads));
  return {std::move(sums.squares), std::move(sums.gradient), std::move(sums.gram)};
}

Matrix regressor_moments(const Regressors& regressors, const Array& log, const Indices& starts,
                         const Indices& lengths, Index states) {
  const ForecastError job{regressors, rows_of(log), states, starts, lengths};
  const py::gil_scoped_release no_gil;
  return job.moments();
}

void bind_fitting(py::module_& module) {
  py::class_<Regressors>(module, "Regressors", py::module_local())
      .def(py::init(&make_regressors), "taps"_a, "operations"_a, "terms"_a)
      .def("forecast_error", forecast_error, "log"_a, "starts"_a, "lengths"_a, "coefficients"_a,
           "limit"_a, "derivatives"_a, "threads"_a)
      .def("moments", regressor_moments, "log"_a, "starts"_a, "lengths"_a, "states"_a);
  module.def("solve_normal", [](const Matrix& gram, Matrix sides) {
    const py::gil_scoped_release no_gil;
    solve_normal(gram, sides);
    return sides;
  });
}

const Binding fitting_names(bind_fitting);

}  // namespace
}  // namespace koopset::bindings
