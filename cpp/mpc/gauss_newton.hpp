// Improves a plan by Gauss-Newton steps: linearise the runs, solve the convex problem, run again.
//
// A plan is judged by its merit: the objective's mean of the worst costs, plus the price of its
// slack. Every step is checked by running it on the models. For a linear forecast the first step is
// the optimum, and a further one only mends rounding, or a poor guess at the size of the cost. A
// nonlinear run is guided to the path that the step predicts, as in iterative LQR.
#pragma once

#include <optional>

#include "mpc/scenarios.hpp"
#include "mpc/working_set.hpp"

namespace koopset::mpc {

// The mean of the `tail` worst of the scenarios' costs, or of all if it is 0. Lane 0 is left out.
double risk(const Values& costs, double tail);

// What a unit of each input at stage 0 does, which gives everything its unit.
struct Sensitivity {
  Sensitivity(const Layout& layout, const Lanes& slopes, Watch& watch);

  Pulses pulses;
  Matrix efforts;  // (lanes, inputs): the √cost of the response
  Values typical;  // its median over the scenarios
  Matrix peaks;    // (inputs, bounded signals): that scenario's largest response
};

// How closely the models must follow a last step, and how many steps that may take.
struct Effort {
  double tolerance;
  Index steps;
};

struct Candidate {
  Run run;
  Status status = Status::kIterationLimit;
  Vector units, prices;  // of each bounded signal, and of one such unit of its slack
  Vector precision;      // less slack than this is the solver's own
  std::vector<Index> scenarios, decisive;  // as in Step
  Matrix gains;                            // of the Guide to its run
};

class GaussNewton {
 public:
  // `fixed` is the sensitivity of invariant stages. Costs count from `allowances`, if there are
  // any.
  GaussNewton(const Problem& problem, Scenarios& scenarios, const Start& start,
              const Sensitivity* fixed, Values allowances, Index most_steps, Watch& watch);

  // `decisive` are the lanes that decided a like plan, or none.
  Candidate improve(Run run, std::vector<Index> decisive, Effort effort);

  double cost(const Lanes& signals) const;

  // Of the run's slack, by the prices of `by`.
  double penalty(const Run& run, const Candidate& by) const;
  double merit(const Run& run, const Candidate& by) const {
    return cost(run.signals) + penalty(run, by);
  }

  // (T + 1, sides): how far the worst scenario passes each soft side.
  Matrix slack(const Lanes& signals) const;

  Index steps() const { return steps_; }
  void count(Index steps) { steps_ += steps; }  // that were taken elsewhere
  bool spent() { return steps_ >= most_steps_ || watch_.tick(); }

 private:
  Subproblem subproblem(Candidate& candidate, const Sensitivity& sensitivity);
  double rounding(const Run& run, const Sensitivity& sensitivity) const;
  Matrix gains();
  Run moved(const Run& run, const Vector& v, double share, const Guide& guide = {});
  double merit(const Lanes& signals, const Matrix& prices) const;
  double distance(const Lanes& a, const Lanes& b) const;
  void improve_linear(Candidate& candidate, Index most_steps);
  void improve_nonlinear(Candidate& candidate, double tolerance, Index most_steps);

  const Problem& problem_;
  Scenarios& scenarios_;
  const Layout& layout_;
  const Start& start_;
  const Sensitivity* fixed_;
  Watch& watch_;
  const Values allowances_;
  const Index most_steps_;
  Costs costs_;
  Vector restraint_;  // on each input of a Guide: a spread of it costs as much as one of the state
  bool begun_ = false;
  double rounding_ = 0;  // of a √cost
  double present_cost_ = 0;
  double size_ = 1;  // the unit of √cost in the present subproblem
  Index steps_ = 0;
};

}  // namespace koopset::mpc
