// The search for one gain that does well on many plants.
//
// It minimises the mean of J / (J + cap), where the cap is a multiple of the median J. An unstable
// plant counts as 1, so one that nothing can stabilise does not decide the design.
//
// Each descent is BFGS, begun from the Hessian that `Loops` models. That makes it blind to units,
// and near an optimum its first step is Newton's. An unstable plant has no gradient, so between
// descents it is discounted until it is just stable, and then it pulls the gain its way.
//
// The few plants near instability decide the gain, and a small set would miss them. So each descent
// works on a stratified sample of a large set: all the costliest plants, and a few of the others.
#pragma once

#include <vector>

#include "control/loops.hpp"

namespace koopset::design {

struct SearchSettings {
  double cap;        // in median costs
  double margin;     // from the unit circle, at which a discounted loop is put
  int sample;        // how many plants a descent works on
  int trial_steps;   // from each start, before the best is chosen
  int steps;         // of each later descent
  int rounds;        // of those descents
  double tolerance;  // the share of the loss that a step must gain to be worth taking
  double damping;    // of the modelled Hessian, as a share of its diagonal
};

// A local minimum. The costs should be scaled so that 1 is the least to be hoped for.
Matrix robust_gain(const Loops& loops, const std::vector<Matrix>& starts,
                   const SearchSettings& settings, const ThreadPool& pool);

}  // namespace koopset::design
