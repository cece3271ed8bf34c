// One chain of the default sampler, as a sequence of transitions whose paths anyone may follow.
#pragma once

#include "chains/chains.hpp"
#include "chains/lane_paths.hpp"
#include "chains/start.hpp"
#include "hmc/adaptation.hpp"
#include "hmc/transition.hpp"

namespace koopset {

struct Leg {
  double step;
  int steps;
};

// Chains may take turns on one workspace.
class CalibratedChain {
 public:
  // Finds its start. It is member `slot` of the batch.
  CalibratedChain(const Problem& problem, const Calibrated& method, SamplerWorkspace& own,
                  Draws& draws, Index slot, ChainReport& report);

  // To the end on its own, by a force in single precision if that steers well.
  void run();

  // Whether the lanes give nearly the true force where the chain starts.
  bool steers_by(LanePaths& paths, int lane);

  double scale() const { return start_.scale; }
  const Shell& shell() const { return shell_; }
  State& proposal() { return ends_.proposal; }
  bool done() const { return draw_ == draws_.starts[slot_ + 1]; }

  Leg propose();
  // `path` has moved the proposal. If it is `unmeasured`, its potential is yet to be found.
  void decide(const Path& path, bool unmeasured);

 private:
  double logit_distance(Transform& transform, Vector& gradient) const;
  bool agrees(double logit, const Vector& gradient) const;
  StepAdaptation first_step();

  const Calibrated& method_;
  SamplerWorkspace& own_;
  Draws& draws_;
  ChainReport& report_;
  Index slot_, draw_;
  Random random_;
  Start start_;
  Shell shell_;
  Metropolis ends_;
  Vector normal_;  // ∂(logit d)/∂ξ at the start
  double logit_;   // there
  int warmup_;     // transitions that are left of it
  StepAdaptation adaptation_;
  int since_draw_ = 0;
  bool moved_ = true;  // since the last draw
};

}  // namespace koopset
