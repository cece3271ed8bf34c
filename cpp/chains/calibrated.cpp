#include "chains/calibrated.hpp"

#include <cmath>

namespace koopset {
namespace {

// The Gaussian term turns ξ at one radian per unit time, and a quarter turn decorrelates it. Going
// a little farther makes up for the rejected proposals.
constexpr double kPathLength = 1.8;
constexpr Index kAfterStart = Index{1} << 48;  // an even number, beyond that of any chain
// How far a quicker force may be off: logit d in widths of the shell, and its gradient as a share.
// The energy of a path then errs by about as much, which costs a few proposals in a hundred.
constexpr double kSteers = 0.03;

}  // namespace

CalibratedChain::CalibratedChain(const Problem& problem, const Calibrated& method,
                                 SamplerWorkspace& own, Draws& draws, Index slot,
                                 ChainReport& report)
    : method_(method),
      own_(own),
      draws_(draws),
      report_(report),
      slot_(slot),
      draw_(draws.starts[slot]),
      random_(problem.random(draws.numbers[slot])),
      start_(start_at_distance(own.transform, own.region, random_, method.distances[slot],
                               method.scales[slot])),
      shell_{start_.logit_distance, method.width},
      ends_(start_.position),
      normal_(start_.position.size()),
      logit_(logit_distance(own.transform, normal_)),
      warmup_(method.warmup),
      adaptation_(first_step()) {
  // The two searches of a pair may take unlike numbers of rays, so both go on from one place.
  if (problem.paired) random_ = problem.random(draws.numbers[slot] + kAfterStart);
  DistancePotential(own.transform, shell_).correct(ends_.state);
  ends_.state.gradient = shell_(logit_).slope * normal_;
  report.scale = start_.scale;
  report.distance = 1 / (1 + std::exp(-start_.logit_distance));
}

double CalibratedChain::logit_distance(Transform& transform, Vector& gradient) const {
  transform.set_scale(start_.scale);
  const auto estimate = transform.distance(start_.position, &gradient, Evaluator::kSteering);
  gradient *= estimate.logit_slope();
  return estimate.logit();
}

// A chain that agrees with its neighbours' scale takes over their step too, and a shorter warm-up.
// Otherwise leapfrog must resolve the oscillation across the shell.
StepAdaptation CalibratedChain::first_step() {
  if (start_.scale == method_.scales[slot_]) {
    warmup_ = (warmup_ + 3) / 4;
    return {method_.step_sizes[slot_], method_.target_acceptance, warmup_, method_.warmup};
  }
  const double frequency = std::hypot(1, normal_.norm() / shell_.width);
  return {std::isfinite(frequency) ? 1 / frequency : 1, method_.target_acceptance, warmup_};
}

bool CalibratedChain::agrees(double logit, const Vector& gradient) const {
  return std::abs(logit - logit_) < kSteers * shell_.width &&
         (gradient - normal_).norm() < kSteers * normal_.norm();
}

bool CalibratedChain::steers_by(LanePaths& paths, int lane) {
  Vector& gradient = ends_.proposal.gradient;
  const double logit = paths.measure(lane, start_.position, start_.scale, gradient);
  if (!agrees(logit, gradient)) return false;
  ends_.state.gradient = shell_(logit).slope * gradient;
  return true;
}

void CalibratedChain::run() {
  bool rough = own_.rough && shell_.center > kRoughFrom;
  if (rough) {
    Vector& gradient = ends_.proposal.gradient;
    const double logit = logit_distance(*own_.rough, gradient);
    rough = agrees(logit, gradient);
    if (rough) ends_.state.gradient = shell_(logit).slope * gradient;
  }
  own_.transform.set_scale(start_.scale);
  DistancePotential force(rough ? *own_.rough : own_.transform, shell_);
  while (!done()) {
    const Leg leg = propose();
    const Path path = leapfrog(force, own_.region, ends_.proposal, leg.step, leg.steps);
    decide(path, rough && warmup_ <= 0);  // tuning needs no exact energy
  }
}

Leg CalibratedChain::propose() {
  // Jitter in the step frees a chain from a spot that is stiffer than its warm-up saw.
  const double step = adaptation_.step() * random_.uniform(0.7, 1.15);
  const double length = kPathLength * random_.uniform(0.75, 1.25);
  const double steps = std::ceil(length / step);
  ends_.propose(random_);
  if (!(steps <= method_.max_leapfrog)) return {step, method_.max_leapfrog};
  return {length / steps, static_cast<int>(steps)};
}

void CalibratedChain::decide(const Path& path, bool unmeasured) {
  own_.transform.set_scale(start_.scale);
  DistancePotential exact(own_.transform, shell_);
  if (unmeasured && path.ending == Ending::kComplete) exact.correct(ends_.proposal);
  const Transition transition = ends_.decide(path, own_.region);
  report_.gradients += path.steps;
  if (warmup_ > 0) {
    adaptation_.update(transition.probability);
    if (--warmup_ == 0) exact.correct(ends_.state);
    return;
  }
  report_.step_size = adaptation_.step();
  report_.tally(transition);
  moved_ = moved_ || transition.accepted;
  if (++since_draw_ < method_.thinning) return;
  if (moved_) {
    draws_.write(draw_++, own_.transform, ends_.state.position);
  } else {
    draws_.repeat(draw_++);
  }
  since_draw_ = 0;
  moved_ = false;
}

}  // namespace koopset
