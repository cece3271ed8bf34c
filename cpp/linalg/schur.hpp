// The real Schur form M = U T Uᵀ in a workspace that is allocated once.
#pragma once

#include <Eigen/Eigenvalues>
#include <cmath>
#include <complex>

#include "linalg/types.hpp"

namespace koopset {

template <class Scalar>
class Schur {
 public:
  using Dense = Eigen::Matrix<Scalar, Eigen::Dynamic, Eigen::Dynamic>;

  explicit Schur(Index size)
      : hessenberg_(size), schur_(size), reduced_(size, size), basis_(size, size), work_(size) {}

  // False if M is not finite or the iteration does not converge.
  bool compute(const MatrixOf<Scalar>& m, bool with_basis) {
    if (!std::isfinite(static_cast<double>(m.cwiseAbs().sum()))) return false;
    const Index size = m.rows();
    reduced_ = hessenberg_.compute(m).matrixH();
    if (with_basis) {  // reflector by reflector, because Eigen's blocked route allocates
      basis_.setIdentity();
      for (Index k = size - 2; k >= 0; --k) {
        basis_.bottomRightCorner(size - k - 1, size - k - 1)
            .applyHouseholderOnTheLeft(hessenberg_.packedMatrix().col(k).tail(size - k - 2),
                                       hessenberg_.householderCoefficients()(k), work_.data());
      }
    }
    return schur_.computeFromHessenberg(reduced_, basis_, with_basis).info() == Eigen::Success;
  }

  const Dense& triangle() const { return schur_.matrixT(); }
  const Dense& basis() const { return schur_.matrixU(); }

  // The diagonal block of T that starts at row k: 1×1, or 2×2 for a complex pair.
  struct Block {
    Index size;
    Scalar trace;
    Scalar determinant;  // 0 for a 1×1 block, so that det(1 + tB) = 1 + trace t + determinant t²

    std::complex<double> eigenvalue() const {
      if (size == 1) return static_cast<double>(trace);
      const Scalar real = trace * 0.5;
      return {static_cast<double>(real),
              std::sqrt(std::abs(static_cast<double>(determinant - real * real)))};
    }
  };

  Block block(Index k, Scalar scale = 1) const {
    const auto t = [&](Index i, Index j) { return triangle()(k + i, k + j) * scale; };
    if (k + 1 == triangle().rows() || triangle()(k + 1, k) == Scalar(0)) return {1, t(0, 0), 0};
    return {2, t(0, 0) + t(1, 1), t(0, 0) * t(1, 1) - t(0, 1) * t(1, 0)};
  }

 private:
  Eigen::HessenbergDecomposition<Dense> hessenberg_;
  Eigen::RealSchur<Dense> schur_;
  Dense reduced_, basis_;
  Eigen::Matrix<Scalar, Eigen::Dynamic, 1> work_;
};

}  // namespace koopset
