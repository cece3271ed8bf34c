// Mehrotra's predictor-corrector method for a small dense problem with convex quadratic rows.
#pragma once

#include <span>
#include <vector>

#include "linalg/types.hpp"

namespace koopset::mpc {

// vᵀ curvature v + slope · v ≤ gap + its group's slack + an excess of its own
struct Row {
  const double* slope;
  double gap;
  const double* curvature = nullptr;
};

// Rows that share a slack.
struct Group {
  std::span<const Row> rows;
  double price = kInfinity;         // of the slack; the rows are hard without one
  double excess_price = kInfinity;  // likewise, of each row's own excess
};

// The slacks and excesses are eliminated, so each iteration factors one matrix of the size of v.
class InteriorPoint {
 public:
  // The objective is the groups' prices, plus |v|² + 2 slope · v if there is a slope.
  InteriorPoint(const std::vector<Group>& groups, const Vector* slope, Vector start);

  // Iterates on until the duality gap and the residuals are within `tolerance`, if it can.
  bool converge(double tolerance, int max_iterations);

  const Vector& v() const { return v_; }
  double slack(Index group) const { return slacks_[group]; }

 private:
  using Values = Eigen::ArrayXd;

  void evaluate();
  double error() const;
  void factorise();
  void direct(const Values& centring, const Values& excess_centring);
  double longest_step() const;
  double gap_after(double step) const;
  void iterate();

  const std::vector<Group>& groups_;
  const Vector* slope_;
  std::vector<Row> rows_;
  std::vector<Index> first_;  // each group's first row, and then the count of rows
  int iterations_ = 0;

  // A row's `room` pairs with its multiplier, and its excess with what that leaves of its price.
  Vector v_, slacks_;
  Values room_, dual_, excess_, excess_dual_, capped_;
  Vector dv_, dslacks_;
  Values droom_, ddual_, dexcess_;

  Values residuals_, weights_;
  Matrix gradients_;  // (rows, moves), and after `factorise` less their group's weighted mean
  Matrix means_, scaled_, cholesky_;
  Vector work_;
};

}  // namespace koopset::mpc
