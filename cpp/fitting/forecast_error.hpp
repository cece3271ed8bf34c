// The error of a difference equation's forecasts on a log, and its derivatives in the coefficients.
#pragma once

#include "fitting/regressors.hpp"
#include "runtime/parallel.hpp"

namespace koopset {

// x⁺ = Θ terms, run from row `starts[k]` of the log for `lengths[k]` steps. No sum depends on the
// number of threads.
struct ForecastError {
  enum class Derivatives : char { kNone, kGradient, kGaussNewton };

  // With r the forecasts less the log, and J = ∂r/∂Θ:
  struct Sums {
    Vector squares;   // |r|² at each step ahead
    Vector gradient;  // Jᵀr
    Matrix gram;      // JᵀJ
  };

  const Regressors& regressors;
  Matrix::ConstMapType log;  // the states' columns, and then the inputs'
  Index states;
  const Indices& starts;
  const Indices& lengths;

  // A forecast that is once off by `limit` counts as that far off from then on.
  Sums sums(const Matrix& coefficients, double limit, Derivatives wanted,
            const ThreadPool& pool) const;

  // AᵀA, where A has a row [terms, next state] for every step, taken from the log itself.
  Matrix moments() const;
};

}  // namespace koopset
