#include "fitting/levenberg_marquardt.hpp"

#include <algorithm>

#include "fitting/normal_equations.hpp"
#include "runtime/parallel.hpp"

namespace koopset {
namespace {

constexpr double kDampingFactor = 8;
constexpr double kLeastDamping = 1e-12;  // below it, JᵀJ's own rounding damps
constexpr double kMostDamping = 1e6;     // a step is then too short to gain more than rounding
constexpr double kSlightDamping = 1e-4;  // under which a small gain is not the damping's doing
constexpr double kExactFit = 1e-26;      // of an f in standard units
constexpr double kOverflowing = 1e200;

}  // namespace

LevenbergMarquardt::Outcome LevenbergMarquardt::minimise(LeastSquares& problem,
                                                         Vector& theta) const {
  double damping = first_damping;
  for (Index steps = 0; steps < most_steps; ++steps) {
    auto [value, gradient, gram, metric] = problem.linearise(theta);
    if (value <= kExactFit) return {Ending::kConverged, steps};
    if (!(gram.trace() > 0 && gram.trace() < kOverflowing)) return {Ending::kNoGain, steps};
    if (metric.size() == 0) metric = gram.diagonal().asDiagonal();
    metric *= gram.trace() / metric.trace();

    Matrix step;
    Vector trial;
    double gain = 0;
    for (;; damping *= kDampingFactor) {
      if (damping >= kMostDamping) return {Ending::kNoGain, steps};
      checkpoint();
      const Matrix damped = gram + damping * metric;
      step = gradient.transpose();
      solve_normal(damped, step);
      trial = theta - step.row(0).transpose();
      problem.project(trial, damped);
      gain = value - problem.value(trial);
      if (gain > 0) break;
    }
    theta = trial;
    const bool as_promised = gain > step.row(0).dot(gradient) / 2;
    if (gain < tolerance * value && (!as_promised || damping < kSlightDamping)) {
      return {Ending::kConverged, steps + 1};
    }
    if (as_promised) damping = std::max(damping / kDampingFactor, kLeastDamping);
  }
  return {Ending::kOutOfSteps, most_steps};
}

}  // namespace koopset
