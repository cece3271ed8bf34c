// The potentials that chains move in. Both samplers' are functions of u = logit d.
#pragma once

#include <algorithm>
#include <cmath>

#include "hmc/flow.hpp"
#include "hmc/state.hpp"
#include "targets/transform.hpp"

namespace koopset {

struct Tangent {
  double value;
  double slope;
};

// U = ½|ξ|² + (u − center)² / 2w²
struct Shell {
  static constexpr Flow kFlow = Flow::kHarmonic;
  double center;
  double width;

  Tangent operator()(double u) const {
    const double z = (u - center) / width;
    return {z * z / 2, z / width};
  }
};

// U = −log p_D(d) for any law: a cubic Hermite table on an even grid over [−range, range].
// It continues in straight lines, which is exact for the power-law tails of a Beta law.
struct TabulatedLaw {
  static constexpr Flow kFlow = Flow::kStraight;
  double range;
  Vector values;
  Vector slopes;

  Tangent operator()(double u) const {
    const auto cells = static_cast<double>(values.size() - 1);
    const double h = 2 * range / cells;
    const double inside = std::clamp(u, -range, range);
    const double cell = std::min(std::floor((inside + range) / h), cells - 1);
    const double t = (inside + range) / h - cell;
    const auto k = static_cast<Index>(cell);
    const double secant = (values[k + 1] - values[k]) / h;
    const double quadratic = 3 * secant - 2 * slopes[k] - slopes[k + 1];
    const double cubic = slopes[k] + slopes[k + 1] - 2 * secant;
    const double slope = slopes[k] + t * (2 * quadratic + 3 * t * cubic);
    return {values[k] + h * t * (slopes[k] + t * (quadratic + t * cubic)) + slope * (u - inside),
            slope};
  }
};

template <class Term>
class DistancePotential {
 public:
  DistancePotential(Transform& transform, const Term& term) : transform_(transform), term_(term) {}

  void evaluate(State& state) { measure(state, &state.gradient); }
  // The potential alone, for a state that another force has led here.
  void correct(State& state) { measure(state, nullptr); }

 private:
  static constexpr double kCusp = 1e-26;  // d has no gradient at 0, so U is level below this d²

  void measure(State& state, Vector* gradient) {
    DistanceEstimate estimate = transform_.distance(state.position, gradient, Evaluator::kSteering);
    estimate.squared = std::max(estimate.squared, kCusp);  // NaN stays NaN
    const double u = estimate.logit();
    state.potential = kInfinity;
    if (!std::isfinite(u)) return;
    const Tangent tangent = term_(u);
    state.potential = tangent.value;
    if (gradient != nullptr) *gradient *= tangent.slope * estimate.logit_slope();
    if constexpr (Term::kFlow == Flow::kHarmonic) {  // the flow supplies this term's force
      state.potential += state.position.squaredNorm() / 2;
    }
  }

  Transform& transform_;
  const Term& term_;
};

// The paper's pre-run.
struct ZeroPotential {
  static void evaluate(State& state) {
    state.potential = 0;
    state.gradient.setZero();
  }
};

}  // namespace koopset
