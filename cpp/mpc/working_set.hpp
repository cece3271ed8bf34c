// The convex problem of one Gauss-Newton step. Few scenarios and few bounds decide it, so it is
// solved for a working set of them, which takes in the worst violators until none is left.
#pragma once

#include "mpc/interior_point.hpp"

namespace koopset::mpc {

// Bounded signal c has the sides 2c, for −y ≤ limit, and 2c + 1, for y ≤ limit.
inline double sign_of(Index side) { return side % 2 == 0 ? -1 : 1; }

// Lane 0 is the nominal model, whose inputs are the plan, and the others are the scenarios.
struct Subproblem {
  const Layout& layout;
  const Lanes& slopes;
  const Pulses& pulses;  // of every move if the stages are invariant
  const Lanes& signals;  // at v = 0
  Matrix limits;         // (T + 1, sides)
  Vector units, prices;  // of each bounded signal, and of one such unit of its slack
  Costs costs;
  bool feedback;                       // without it, every lane has the plan's inputs
  bool delicate;                       // whether condensing would lose too many digits
  const std::vector<Index>& decisive;  // the lanes that decided a like problem
};

struct Step {
  Vector v;
  Lanes signals;
  Matrix duals;                  // (T + 1, sides)
  std::vector<Index> scenarios;  // the lanes of the working set
  std::vector<Index> decisive;   // those of them that bear on the solution
  double error;                  // as a share of the cost
};

Step solve(const Subproblem& problem, double tolerance, Watch& watch);

// Each lane's cost.
Values lane_costs(const Layout& layout, const Costs& costs, const Lanes& signals);

}  // namespace koopset::mpc
