// Runs a batch of independent chains in parallel.
#pragma once

#include <cstdint>
#include <vector>

#include "chains/problem.hpp"
#include "hmc/transition.hpp"
#include "runtime/parallel.hpp"
#include "targets/potential.hpp"

namespace koopset {

// Each chain holds a distance of its own. The vectors have an entry for each chain of the batch.
struct Calibrated {
  Vector distances;
  Vector scales;  // what chains at neighbouring distances found, or NaN to start from nothing
  Vector step_sizes;
  double width;
  int warmup;
  double target_acceptance;
  int max_leapfrog;
  int thinning;  // transitions from one draw to the next
};

// The paper's sampler: every chain has the potential −log p_D, and a fixed step.
struct Plain {
  TabulatedLaw law;
  Matrix starts;  // a row for each chain of the batch
  double step_size;
  int n_leapfrog;
};

// Counts leave out the warm-up, except `gradients`.
struct ChainReport {
  void tally(const Transition& transition);

  std::int64_t proposals = 0;
  double acceptance = 0;  // the mean Metropolis probability
  std::int64_t divergences = 0;
  std::int64_t reflections = 0;
  std::int64_t rejected_reflections = 0;
  std::int64_t gradients = 0;
  double step_size = 0;
  double scale = 1;
  double distance = kNaN;  // the one that a calibrated chain held
};

// Chains start in the batch's order, so the slowest should come first.
std::vector<ChainReport> run_chains(const Problem& problem, const Calibrated& method, Draws& draws,
                                    const ThreadPool& pool);
std::vector<ChainReport> run_chains(const Problem& problem, const Plain& method, Draws& draws,
                                    const ThreadPool& pool);

// Successive draws of one chain in zero potential, from the nominal: the paper's starting points.
Matrix prerun(const Problem& problem, Index count, double step_size);

}  // namespace koopset
