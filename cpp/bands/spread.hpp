// How far the runs of a set stray from the nominal's, in one pass over them.
#pragma once

#include "linalg/types.hpp"
#include "runtime/parallel.hpp"

namespace koopset {

// A point is one state at one step of one forecast. NaN marks a run that has diverged.
struct Spread {
  Matrix::ConstMapType runs;  // a row a model, and a column a point
  const double* nominal;      // at each point
  const double* cap;          // no run counts as farther than this from the nominal

  // `out` has three rows: the mean of √|run − nominal|, which a few wild runs hardly move, and the
  // least and the greatest run, which are infinite once one has diverged.
  void run(double* out, const ThreadPool& pool) const;
};

}  // namespace koopset
