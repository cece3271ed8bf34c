#include <tuple>

#include "bindings/common.hpp"
#include "fitting/normal_equations.hpp"
#include "fitting/refinement.hpp"

namespace koopset::bindings {
namespace {

using Derivatives = ForecastError::Derivatives;
using SumsTuple = std::tuple<Vector, Vector, Matrix>;

constexpr double kShortWork = 5e6;  // multiplications for which starting threads would not pay

// A ForecastError that owns its parts, and takes means.
struct MeanError {
  Regressors regressors;
  Array log;
  Indices starts, lengths;
  double limit;
  int threads;

  ForecastError job(Index states) const {
    return {regressors, rows_of(log), states, starts, lengths};
  }

  ForecastError::Sums means(const Matrix& theta, Derivatives wanted) const {
    const auto count = static_cast<double>(lengths.sum() * theta.rows());
    const Index width = wanted == Derivatives::kGaussNewton ? theta.size() : 8;
    const bool brief = count * static_cast<double>(theta.cols() * width) < kShortWork;
    const auto sums = job(theta.rows()).sums(theta, limit, wanted, watched(brief ? 0 : threads));
    return {sums.squares / count, sums.gradient / count, sums.gram / count};
  }
};

// `outside` is None, or maps taps to terms.
MeanError make_mean_error(const std::vector<std::pair<Index, Index>>& taps, const Program& program,
                          const std::vector<Index>& terms, const py::object& outside,
                          const Array& log, const Indices& starts, const Indices& lengths,
                          double limit, int threads) {
  MeanError made{{{}, program, terms, {}}, log, starts, lengths, limit, threads};
  for (const auto& [lag, column] : taps) made.regressors.taps.push_back({lag, column});
  if (!outside.is_none()) {
    made.threads = 0;
    made.regressors.outside = [outside = py::object(outside)](const Matrix& rows) {
      const InPython scope;
      return outside(rows).cast<Matrix>();
    };
  }
  return made;
}

// `project` may be None.
Matrix refine(const MeanError& error, const py::object& project, const Matrix& start,
              const Matrix& moment, const Vector& ridge, const Vector& free, bool relative,
              double tolerance, Index most_steps) {
  Refinement problem;
  problem.moment = moment;
  problem.ridge = ridge;
  problem.free = free;
  problem.relative = relative;
  problem.means = [&](const Matrix& theta, Derivatives wanted) {
    return error.means(theta, wanted);
  };
  if (!project.is_none()) {
    problem.projection = [&](const Matrix& trial, const Matrix& metric) {
      const InPython scope;
      return project(trial, metric).cast<Matrix>();
    };
  }
  Vector theta = Vector::ConstMapType(start.data(), start.size());
  const py::gil_scoped_release no_gil;
  LevenbergMarquardt{tolerance, most_steps}.minimise(problem, theta);
  return problem.shaped(theta);
}

void bind_fitting(py::module_& module) {
  using NoGil = py::call_guard<py::gil_scoped_release>;
  py::class_<MeanError>(module, "MeanError", py::module_local())
      .def(py::init(&make_mean_error))
      .def(
          "means",
          [](const MeanError& error, const Matrix& theta, int derivatives) -> SumsTuple {
            auto sums = error.means(theta, static_cast<Derivatives>(derivatives));
            return {std::move(sums.squares), std::move(sums.gradient), std::move(sums.gram)};
          },
          NoGil())
      .def(
          "moments",
          [](const MeanError& error, Index states) { return error.job(states).moments(); },
          NoGil());
  module.def("refine", refine);
  module.def("solve_normal", [](const Matrix& gram, Matrix sides) {
    const py::gil_scoped_release no_gil;
    solve_normal(gram, sides);
    return sides;
  });
}

const Binding fitting_names(bind_fitting);

}  // namespace
}  // namespace koopset::bindings
