// ρ(A), its gradient, and a cheap test of whether it lies in a band.
#pragma once

#include <complex>
#include <optional>
#include <vector>

#include "linalg/algebra.hpp"
#include "linalg/schur.hpp"

namespace koopset {

class SpectralSolver {
 public:
  explicit SpectralSolver(Index size);

  // NaN if A is not finite.
  double radius(const Matrix& a);

  // ∂ρ/∂A. False where the dominant eigenvalue is zero or defective.
  bool gradient(const Matrix& a, Matrix& out);

  // Decides by repeated squaring, from |tr Aⁿ| / d <= ρⁿ <= ‖Aⁿ‖, at a small part of the cost of an
  // eigenvalue solve. Empty if ρ is too near a bound to tell.
  std::optional<bool> within(const Matrix& a, double lower, double upper);

 private:
  using Complex = std::complex<double>;

  Complex dominant(const Matrix& a);
  void factor(const Matrix& a, Complex shift);
  void solve_right();
  void solve_left();
  Complex& lu(Index i, Index j) { return lu_[i * size_ + j]; }

  Index size_;
  TiledAlgebra algebra_;
  Matrix power_, square_;
  Schur<double> schur_;
  std::vector<Complex> lu_, left_, right_;
  std::vector<Index> pivots_;
};

}  // namespace koopset
