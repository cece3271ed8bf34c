// Runs every model from every start. At each step the window of recent states is lifted, and the
// model's rows give the next state. A linear rollout is the case where the state is the whole of z.
#pragma once

#include "rollout/lifting.hpp"
#include "runtime/parallel.hpp"

namespace koopset {

struct Rollout {
  Matrix::ConstMapType models;  // a row a model: states × (observables + inputs), flattened
  Matrix::ConstMapType starts;  // a window a row
  Matrix::ConstMapType inputs;  // a row a start, or one for all: steps × drives, flattened
  Matrix::ConstMapType noise;   // a series added to the first states, or empty
  Indices noise_offsets;        // where in that series each model begins
  Vector limits;                // a run has diverged once a state's size passes its limit
  Index steps;
  Index first_kept;  // steps first_kept, first_kept + stride, ... are written out
  Index stride;
  Index outputs;  // and of those, this many leading states
  Index drives = 0;
  Index stored = 0;  // how many of a window's last entries are inputs

  Index kept() const { return (steps - first_kept) / stride + 1; }

  // `out` is models × starts × kept() × outputs, and NaN once a run has diverged.
  void run(const Lifting& lifting, double* out, const ThreadPool& pool) const;
};

}  // namespace koopset
