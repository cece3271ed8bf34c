// One plan: learn from the last step, choose where to start, improve, and report.
#pragma once

#include <memory>
#include <optional>

#include "mpc/gauss_newton.hpp"

namespace koopset::mpc {

class Planner {
 public:
  // A draft is only the start of a longer plan, and is neither searched for nor polished.
  Planner(Problem problem, Watch& watch, bool drafts = false);
  Planner(const Planner&) = delete;
  Planner& operator=(const Planner&) = delete;

  // `memory` changes only if there is a plan.
  Outcome plan(const Request& request, Memory& memory, Watch& watch);

  // Of a linear forecast's response to a pulse, over the horizon.
  double growth() const { return fixed_ ? fixed_->pulses.growth() : 1; }

 private:
  void learn(const Request& request, const Memory& earlier, Memory& now);
  Start start_of(const Request& request, const Memory& now, Matrix& gain_alone) const;
  void report(const Candidate& best, const Matrix& slack, Outcome& outcome) const;
  void examine(const Request& request, const Memory& now, const Run& run, Outcome& outcome) const;
  Vector nominal_reading(const Run& run, Index t) const;
  double distance(const Vector& a, const Vector& b) const;

  // In starts.cpp.
  std::vector<Matrix> swings(const Start& start, const Matrix& inputs) const;
  Candidate search(GaussNewton& solver, const Start& start, Candidate best, Effort effort,
                   Watch& watch);
  Run draft(GaussNewton& solver, const Start& start, Request request, Memory memory, Watch& watch);
  Candidate follow(GaussNewton& solver, const Start& start, const Request& request,
                   const Memory& last, Matrix drives, Memory& now, Watch& watch);

  const Problem problem_;
  const SparseRows inner_aims_, last_aims_, gain_alone_;
  Scenarios scenarios_;
  std::optional<Sensitivity> fixed_;
  const bool drafts_;
  std::unique_ptr<Planner> shorter_;  // with half the horizon
};

}  // namespace koopset::mpc
