// Turns windows of recent states into observables, for a block of runs at once.
#pragma once

#include <utility>
#include <vector>

#include "linalg/types.hpp"

namespace koopset {

// A block has a column for each run. Its first rows hold the window, states and then stored
// inputs, newest first, and a lifting fills the rows after them.
class Lifting {
 public:
  Lifting(Index rows, Indices observables, Index runs)
      : rows(rows), observables(std::move(observables)), runs(runs) {}
  virtual ~Lifting() = default;
  virtual void lift(Matrix& block) const = 0;  // may be called from several threads

  Index rows;
  Indices observables;  // the row that holds each observable
  Index runs;           // how many runs it likes to be given
};

// Polynomials and delays, as a straight-line program. The row after the window holds 1, and each
// instruction fills the next row with row[left] row[right] + shift, clamped to [low, high].
class ProgramLifting final : public Lifting {
 public:
  struct Instruction {
    Index left, right;
    double shift;
    double low = -kInfinity;
    double high = kInfinity;
  };

  ProgramLifting(Index window, std::vector<Instruction> program, Indices observables)
      : Lifting(window + 1 + std::ssize(program), std::move(observables), 32),
        window_(window),
        program_(std::move(program)) {}

  void lift(Matrix& block) const override;

 private:
  Index window_;
  std::vector<Instruction> program_;
};

}  // namespace koopset
