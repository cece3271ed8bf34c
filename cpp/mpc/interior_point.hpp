// Mehrotra's predictor-corrector method, for a few scenarios and in units that make all about 1:
//
//     minimise    level + Σ_s excess_s / tail + Σ_groups price · slack
//     subject to  cost_s(v) ≤ level + excess_s,      excess ≥ 0,      and the groups' rows.
//
// That is the mean of the `tail` worst costs. A tail of 1 needs no excess, and a mean needs no rows
// for its costs. Each row has a `room` and a `dual`, whose products go to 0. Newton's equations
// give
//
//     Δdual = weight · (the row's change − Δslack + pull),      weight = dual / room,
//
// where `pull` holds the row's residual and the aim for its product. A group's duals sum to its
// price, which fixes Δslack. What is left is the system that `Newton` factors, plus the costs'
// rows. Those span every stage, so they are solved for apart, in a small system of their own.
#pragma once

#include "mpc/newton.hpp"

namespace koopset::mpc {

// Scenario s costs scales_s |terms|² + offsets_s. Lanes before `first` are not counted.
struct Costs {
  Values scales, offsets;
  Index first;
  double tail;  // 0 for the mean
};

class InteriorPoint {
 public:
  // Starts from v, at which the scenarios have these signals, and the rows their gaps.
  InteriorPoint(const Layout& layout, const Rows& rows, Costs costs, Newton& newton, Vector v,
                Lanes signals, Watch& watch);

  // Iterates on until the error is within `tolerance` of the cost, if it can. Returns that ratio.
  double converge(double tolerance);

  const Vector& v() const { return v_; }
  double slack(Index group) const { return slacks_[group]; }
  double dual(Index group) const;  // what a unit of its bound is worth

  Values bearings() const;  // of each lane, the largest weight of its soft rows and its cost
 private:
  void start_rows();
  void measure_costs();
  void factorise();
  double centre(Index group, Values& values, double aim) const;
  void direct(const Values& aims);
  void direct_costs();
  double error() const;
  void correct();
  void advance(double step);

  const Layout& layout_;
  const Rows& rows_;
  const Costs costs_;
  Newton& newton_;
  Watch& watch_;
  // The arrays over rows hold the groups' rows, then the costs', and then each excess ≥ 0.
  const Index bounds_, ranked_, capped_;
  int iterations_ = 0, last_progress_ = 0;
  double least_error_ = kInfinity;
  bool predicted_ = false;

  Vector v_, dv_, xi_, slacks_, dslacks_;
  Lanes signals_, dsignals_, forces_;
  double level_ = 0, dlevel_ = 0, cost_ = 1;
  Values room_, dual_, per_dual_, residuals_, droom_, ddual_, weights_, pulls_, changes_;
  std::vector<std::pair<Index, double>> pivots_;  // each group's heaviest row, and 1 / Σ weight
  Values shares_, bends_;  // of each lane: its weight in the Hessian, and its cost's second order

  Matrix slopes_, differences_, schur_;  // whitened; less the heaviest cost's; their system's root
  Values cost_weights_;
  Index heaviest_ = 0;
};

}  // namespace koopset::mpc
