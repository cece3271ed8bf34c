// ρ(A), its gradient, and a cheap test of whether it lies in a band.
#pragma once

#include <Eigen/LU>
#include <complex>
#include <optional>

#include "linalg/algebra.hpp"
#include "linalg/schur.hpp"

namespace koopset {

class SpectralSolver {
 public:
  explicit SpectralSolver(Index size);
  // A fresh workspace, since Eigen's solvers hold unset fields that must not be read.
  SpectralSolver(const SpectralSolver& other) : SpectralSolver(other.power_.rows()) {}

  // NaN if A is not finite.
  double radius(const Matrix& a);

  // ∂ρ/∂A. False where the dominant eigenvalue is zero or defective.
  bool gradient(const Matrix& a, Matrix& out);

  // Decides by repeated squaring, from |tr Aⁿ| / d <= ρⁿ <= ‖Aⁿ‖, at a small part of the cost of an
  // eigenvalue solve. Empty if ρ is too near a bound to tell.
  std::optional<bool> within(const Matrix& a, double lower, double upper);

 private:
  std::complex<double> dominant(const Matrix& a);

  TiledAlgebra algebra_;
  Matrix power_, square_;
  Schur<double> schur_;
  Eigen::MatrixXcd shifted_;
  Eigen::PartialPivLU<Eigen::MatrixXcd> lu_;
  Eigen::VectorXcd left_, right_, last_;
};

}  // namespace koopset
