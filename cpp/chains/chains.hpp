// Runs a batch of independent chains in parallel.
#pragma once

#include <atomic>
#include <cstdint>
#include <memory>
#include <variant>
#include <vector>

#include "runtime/parallel.hpp"
#include "targets/potential.hpp"
#include "targets/region.hpp"

namespace koopset {

struct Problem {
  std::shared_ptr<const Kernel> kernel;
  std::shared_ptr<const MassMatrix> mass;
  Constraints constraints;
  std::uint64_t seed;
};

// Each chain holds a distance of its own, and tunes its own step.
struct Calibrated {
  Vector distances;  // by chain number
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

using Method = std::variant<Calibrated, Plain>;

// Counts leave out the warm-up, except `gradients`.
struct ChainReport {
  int proposals = 0;
  double acceptance = 0;  // the mean Metropolis probability
  int divergences = 0;
  int reflections = 0;
  int rejected_reflections = 0;
  std::int64_t gradients = 0;
  double step_size = 0;
  double scale = 1;
  double distance = kNaN;  // the one that a calibrated chain held
};

// Chain `numbers[j]` fills rows j, j + B, j + 2B, ... where B is the size of the batch.
struct Draws {
  Indices numbers;
  Matrix::MapType points;
  Vector::MapType distances;
  std::atomic<Index>& finished;
};

std::vector<ChainReport> run_chains(const Problem& problem, const Method& method, Draws& draws,
                                    const ThreadPool& pool);

// Successive draws of one chain in zero potential, from the nominal: the paper's starting points.
Matrix prerun(const Problem& problem, Index count, double step_size);

}  // namespace koopset
