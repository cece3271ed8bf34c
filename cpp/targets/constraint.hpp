// Constraints lower <= f(x) <= upper on the sampled point.
#pragma once

#include <algorithm>
#include <cmath>
#include <memory>

#include "linalg/types.hpp"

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

  // Asked many times in the search for a crossing. Override it where 12 digits are cheaper than
  // all.
  virtual double quick_value(const Vector& x) { return value(x); }

  // How far f lies inside the nearer bound: negative outside, and NaN where f is undefined.
  double margin(const Vector& x) { return margin(value(x)); }
  double margin(double f) const { return std::isfinite(f) ? std::min(f - lower, upper - f) : kNaN; }

  double lower;
  double upper;
};

}  // namespace koopset
