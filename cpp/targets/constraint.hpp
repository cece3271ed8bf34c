// Constraints lower <= f(x) <= upper on the sampled point.
#pragma once

#include <algorithm>
#include <cmath>
#include <memory>

#include "kernels/kernel.hpp"

namespace koopset {

class Constraint {
 public:
  Constraint(double lower, double upper) : lower(lower), upper(upper) {}
  virtual ~Constraint() = default;

  virtual std::unique_ptr<Constraint> clone() const = 0;  // for another thread
  virtual double value(const Vector& x) = 0;
  virtual bool gradient(const Vector& x, Vector& out) = 0;  // false where it is undefined

  // Asked at every leapfrog step. Override it where a bound is cheaper than the value.
  virtual bool contains(const Vector& x) { return margin(x) >= 0; }

  // How far f lies inside the nearer bound: negative outside, and NaN where f is undefined.
  double margin(const Vector& x) {
    const double f = value(x);
    return std::isfinite(f) ? std::min(f - lower, upper - f) : kNaN;
  }

  double lower;
  double upper;
};

// The spectral radius of the block of a square x on the given rows and columns. `balance` is a
// diagonal similarity that evens out the units of the block's entries.
std::shared_ptr<Constraint> spectral_band(double lower, double upper, Index size,
                                          const Indices& block, const Vector& balance);

// The kernel's own distance: `radius`, and the ends of a law's support.
std::shared_ptr<Constraint> distance_band(double lower, double upper,
                                          const std::shared_ptr<const Kernel>& kernel);

}  // namespace koopset
