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

  // From a value for each of its rows, those of the lanes of block b, and 0 where it has no row.
  Pack in_block(const double* values, Index b) const {
    const Index from = b * kLanes - lane;
    if (from >= 0 && from + kLanes <= scenario_rows()) {
      return reinterpret_cast<const Register<kLanes>::Stored*>(values + from)->lanes;
    }
    Pack found{};
#pragma GCC unroll 8
    for (int k = 0; k < kLanes; ++k) {
      if (from + k >= 0 && from + k < scenario_rows()) found[k] = values[from + k];
    }
    return found;
  }
};

// The place of the largest weight, found without a branch.
inline Index heaviest_of(const double* weights, Index count) {
  const double most = Values::ConstMapType(weights, count).maxCoeff();
  Index found = 0;
  for (Index i = 1; i < count; ++i) found = weights[i] == most ? i : found;
  return found;
}

struct Rows {
  std::vector<Group> groups;  // by stage
  std::vector<double> gaps;

  Values::ConstMapType gaps_of(const Group& group) const {
    return {&gaps[group.first], group.count};
  }
};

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

  // ξ = U⁻ᵀ Σ force g, for a force on each bounded signal of each scenario at each stage.
  virtual void whiten(const Lanes& forces, Vector& xi) = 0;

  // v = U⁻¹ ξ, and what it adds to the signals.
  virtual void respond(const Vector& xi, Vector& v, Lanes& signals) = 0;
};

// Linear in the horizon, and as accurate on an unstable plant as on a stable one.
std::unique_ptr<Newton> riccati(const Layout& layout, Lanes slopes, const Rows& rows, Watch& watch);

// Lane 0's optimal gains, as in Guide, once each input's weight has these roots squared added.
Matrix optimal_gains(const Layout& layout, const Lanes& slopes, const Vector& roots, Watch& watch);

// Cubic in the horizon, but independent of the size of the state.
std::unique_ptr<Newton> condensed(const Layout& layout, Pulses pulses, const Rows& rows,
                                  Watch& watch);

}  // namespace koopset::mpc
