// The two Lyapunov equations of a closed loop, solved together by Smith's doubling.
#pragma once

#include <vector>

#include "linalg/algebra.hpp"

namespace koopset {

class Lyapunov {
 public:
  explicit Lyapunov(Index size) : algebra_(size), half_(algebra_.zero()) {}

  const TiledAlgebra& algebra() const { return algebra_; }

  // Squares A until it vanishes. False if it never does, which is when A is not stable.
  bool prepare(const Matrix& a) {
    for (levels_ = 0; levels_ < kMostLevels; ++levels_) {
      if (levels_ == powers_.size()) powers_.push_back({algebra_.zero(), algebra_.zero()});
      Matrix& power = powers_[levels_].plain;
      if (levels_ == 0) {
        power = a;
      } else {
        algebra_.multiply(power, powers_[levels_ - 1].plain, powers_[levels_ - 1].plain);
      }
      const double size = power.squaredNorm();
      if (!(size < kDiverged)) return false;
      if (size < kVanished) {
        for (std::size_t k = 0; k < levels_; ++k) {
          algebra_.transpose(powers_[k].transposed, powers_[k].plain);
        }
        return true;
      }
    }
    return false;
  }

  // Replaces Q by the P with P = Q + Aᵀ P A.
  void sum_backward(Matrix& q) {
    for (std::size_t k = 0; k < levels_; ++k) add(q, powers_[k].transposed, powers_[k].plain);
  }

  // Replaces Σ by the X with X = Σ + A X Aᵀ.
  void sum_forward(Matrix& sigma) {
    for (std::size_t k = 0; k < levels_; ++k) add(sigma, powers_[k].plain, powers_[k].transposed);
  }

 private:
  static constexpr std::size_t kMostLevels = 44;  // enough for a spectral radius of 1 − 1e-11
  static constexpr double kVanished = 1e-13;
  static constexpr double kDiverged = 1e30;

  struct Power {
    Matrix plain, transposed;
  };

  void add(Matrix& sum, const Matrix& left, const Matrix& right) {
    algebra_.multiply(half_, left, sum);
    algebra_.symmetric_multiply_add(sum, half_, right);
    // The product mirrors whole tiles only. Any asymmetry left in those on the diagonal would come
    // back at the next level as an error that is ‖Aᵏ‖² times larger, and so at every level.
    for (Index i = 0; i < sum.rows(); ++i) {
      for (Index j = i - (i % kLanes); j < i; ++j) sum(j, i) = sum(i, j);
    }
  }

  TiledAlgebra algebra_;
  Matrix half_;
  std::vector<Power> powers_;  // A, A², A⁴, …
  std::size_t levels_ = 0;
};

}  // namespace koopset
