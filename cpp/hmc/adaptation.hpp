// Step-size adaptation for a short warm-up.
#pragma once

#include <algorithm>
#include <cmath>

namespace koopset {

// Robbins–Monro on the log step, averaged over the second half of the warm-up. It starts from a
// step that the curvature suggests, and so has no use for dual averaging's wide opening swings.
class StepAdaptation {
 public:
  // `earlier` transitions, of other chains, have gone into the first step.
  StepAdaptation(double step, double target_acceptance, int warmup, int earlier = 0)
      : log_step_(std::log2(step)),
        target_(target_acceptance),
        warmup_(warmup),
        earlier_(earlier) {}

  // Steps lie on a grid, so that this feedback loop does not amplify rounding errors.
  double step() const { return std::exp2(std::round(16 * log_step_) / 16); }

  void update(double acceptance) {
    ++updates_;
    log_step_ += (acceptance - target_) * 1.8 / std::pow(earlier_ + updates_, 0.4);
    log_step_ = std::min(log_step_, kLongest);
    const int averaged = updates_ - warmup_ / 2;
    if (averaged > 0) mean_ += (log_step_ - mean_) / averaged;
    if (updates_ == warmup_) log_step_ = mean_;
  }

 private:
  static constexpr double kLongest = 1.5;  // a whole path then takes one step

  double log_step_;
  double target_;
  int warmup_;
  int earlier_;
  int updates_ = 0;
  double mean_ = 0;
};

}  // namespace koopset
