// Bounds on the spectral radius of a block of a square point.
#pragma once

#include <memory>

#include "linalg/product.hpp"
#include "linalg/spectral_radius.hpp"
#include "targets/constraint.hpp"

namespace koopset {

class SpectralBand final : public Constraint {
 public:
  // `block` lists its rows and columns, and the diagonal similarity `balance` evens out its units.
  SpectralBand(double lower, double upper, Index size, Indices block, Vector balance);

  std::unique_ptr<Constraint> clone() const override;
  double value(const Vector& x) override;
  double quick_value(const Vector& x) override;
  bool contains(const Vector& x) override;
  bool gradient(const Vector& x, Vector& out) override;

 private:
  const Matrix& gather(const Vector& x);

  Index size_;
  Indices block_;
  Vector balance_, inverse_balance_;
  Matrix matrix_, by_matrix_;
  Matrix power_, square_;  // padded
  Product squaring_;
  SpectralSolver solver_;
};

}  // namespace koopset
