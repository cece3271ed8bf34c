// Minimises a sum of squares f(θ) = |r(θ)|², after Levenberg (1944) and Marquardt (1963).
//
// With J = ∂r/∂θ, a step δ solves (JᵀJ + λ M) δ = −Jᵀr. A small damping λ gives Gauss and Newton's
// step, and a large one a short step down the gradient in the metric M. λ grows until a step
// gains, and shrinks after a step that gained much of what the linearised r promised.
#pragma once

#include <cstdint>

#include "linalg/types.hpp"

namespace koopset {

class LeastSquares {
 public:
  struct Model {
    double value;     // f
    Vector gradient;  // Jᵀr
    Matrix gram;      // JᵀJ. An unknown whose row and column are 0 in it and in M does not move.
    Matrix metric;    // M, up to a factor. If empty, the diagonal of JᵀJ.
  };

  virtual ~LeastSquares() = default;
  // Called at the start, and after each step that is taken.
  virtual Model linearise(const Vector& theta) = 0;
  // Infinite where θ is not allowed.
  virtual double value(const Vector& theta) = 0;
  // May move a trial onto the allowed θ, by a change that is small in `metric`.
  virtual void project(Vector& /*trial*/, const Matrix& /*metric*/) {}
};

struct LevenbergMarquardt {
  enum class Ending : std::uint8_t { kConverged, kNoGain, kOutOfSteps };
  struct Outcome {
    Ending ending;
    Index steps;
  };

  double tolerance;  // a step that gains under this share of f is the last
  Index most_steps;
  double first_damping = 1e-4;  // where M has the trace of JᵀJ

  Outcome minimise(LeastSquares& problem, Vector& theta) const;
};

}  // namespace koopset
