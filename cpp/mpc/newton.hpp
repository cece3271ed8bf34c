// The linear algebra of an interior-point iteration: a factor U of the Hessian in the moves,
//
//     UᵀU = Σ_s dual_s ∇²cost_s + Σ_groups Σ_rows weight (g − ḡ)(g − ḡ)ᵀ,
//
// where g is a row's gradient. The rows of a soft group share a slack, whose elimination leaves ḡ
// their weighted mean. A hard row has no ḡ. In the coordinates ξ = U v that Hessian is the
// identity.
#pragma once

#include <cmath>
#include <memory>
#include <vector>

#include "mpc/stages.hpp"

namespace koopset::mpc {

using Values = Eigen::ArrayXd;

// A bound on one side of one signal at one stage: factor · (its change) ≤ gap + slack. A soft one
// has a row for each scenario, and a last row, with no scenario, for slack ≥ 0.
struct Group {
  Index stage, signal;
  double factor, price;  // the price is infinite if it is hard
  Index first, count;    // of its rows
  Index lane;            // of its first row; the others follow

  bool soft() const { return price < kInfinity; }
  Index scenario_rows() const { return count - Index{soft()}; }
};

struct Rows {
  std::vector<Group> groups;  // by stage
  std::vector<double> gaps;
};

// Takes the weighted mean off the values, and returns it. One weight can outgrow the others
// without bound, so the sums are taken about its value, and lose nothing to cancellation.
inline double centre(const double* weights, double* values, Index count) {
  Index heaviest = 0;
  for (Index i = 1; i < count; ++i) heaviest = weights[i] > weights[heaviest] ? i : heaviest;
  const double pivot = values[heaviest];
  double sum = 0, total = 0;
  for (Index i = 0; i < count; ++i) {
    values[i] -= pivot;
    sum += weights[i] * values[i];
    total += weights[i];
  }
  const double mean = sum / total;
  for (Index i = 0; i < count; ++i) values[i] -= mean;
  return pivot + mean;
}

// A = L Lᵀ in place, with the diagonal inverted. Where a pivot is lost to rounding, that inverse
// is 0, and the direction takes no step.
void cholesky(Matrix& a, Watch& watch);
void solve_lower(const Matrix& root, double* x);  // x ← L⁻¹ x
void solve_upper(const Matrix& root, double* x);  // x ← L⁻ᵀ x

inline double inverse_root(double pivot, double diagonal) {
  constexpr double kLost = 1e-15;
  return pivot > kLost * diagonal && pivot > 0 ? 1 / std::sqrt(pivot) : 0;
}

class Newton {
 public:
  virtual ~Newton() = default;

  // Scenario s costs scales_s |terms of `signals`|². Sets row s of `slopes` to U⁻ᵀ ∇cost_s.
  virtual void factorise(const Lanes& signals, const Values& scales, const Values& duals,
                         const Values& weights, Matrix& slopes) = 0;

  virtual void whiten(const Values& forces, Vector& xi) = 0;  // ξ = U⁻ᵀ Σ_rows force g

  // v = U⁻¹ ξ, and what it adds to the signals.
  virtual void respond(const Vector& xi, Vector& v, Lanes& signals) = 0;
};

// Linear in the horizon, and as accurate on an unstable plant as on a stable one.
std::unique_ptr<Newton> riccati(const Layout& layout, Lanes slopes, const Rows& rows, Watch& watch);

// Cubic in the horizon, but independent of the size of the state.
std::unique_ptr<Newton> condensed(const Layout& layout, Pulses pulses, const Rows& rows,
                                  Watch& watch);

}  // namespace koopset::mpc
