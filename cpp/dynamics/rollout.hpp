// Runs every model of a set from every start, a block of runs at a time.
#pragma once

#include <functional>

#include "dynamics/dynamics.hpp"
#include "runtime/parallel.hpp"

namespace koopset {

struct Rollout {
  const Dynamics& dynamics;
  // Observables that no program computes. A block has a column for each run and a row for each
  // value. This fills the rows after the window and the 1 with all that Θ multiplies, the drives
  // too.
  std::function<void(Matrix& block, const Matrix& drives)> outside;
  Matrix::ConstMapType models;  // a flattened Θ a row
  Matrix::ConstMapType starts;  // a window a row
  Matrix::ConstMapType inputs;  // a row a start, or one for all: steps × drives, flattened
  Matrix::ConstMapType noise;   // a series added to the first fresh entries, or empty
  Indices noise_offsets;        // where in that series each model begins
  Vector limits;                // a run has diverged once an output's size passes its limit
  Index steps;
  Index stride;  // every stride-th step is written out, counting back from the last

  Index kept() const { return steps / stride + 1; }

  // `out` is models × starts × kept() × outputs, and NaN once a run has diverged.
  void run(double* out, const ThreadPool& pool) const;
};

}  // namespace koopset
