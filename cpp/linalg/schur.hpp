// The real Schur form M = U T Uᵀ by Francis's double-shift QR iteration, in a workspace that is
// allocated once. Eigen's RealSchur would take a large part of the whole build, for each scalar.
#pragma once

#include <array>
#include <complex>
#include <vector>

#include "linalg/double_double.hpp"
#include "linalg/types.hpp"

namespace koopset {

template <class Scalar>
class Schur {
 public:
  explicit Schur(Index size);

  // False if M is not finite or the iteration does not converge. Without the basis, only the
  // diagonal blocks of T are right.
  bool compute(const MatrixOf<Scalar>& m, bool with_basis);

  const MatrixOf<Scalar>& triangle() const { return t_; }
  const MatrixOf<Scalar>& transposed_basis() const { return basis_; }

  // The diagonal block of T that starts at row k: 1×1, or 2×2 with real or complex eigenvalues.
  struct Block {
    Index size;
    Scalar trace;
    Scalar determinant;  // 0 for a 1×1 block, so that det(1 + tB) = 1 + trace t + determinant t²
    std::array<std::complex<double>, 2> eigenvalues;  // the larger first
  };
  Block block(Index k, Scalar scale = 1) const;

 private:
  // The rows and columns of T that a reflection must update.
  struct Window {
    Index first_row, end_row, first_column, end_column;
  };

  void reduce_to_hessenberg();
  Index split_above(Index last, double floor);
  void sweep(Index first, Index last, int round);
  template <int Length>
  void reflect(Index at, Index length, const Window& window);

  MatrixOf<Scalar> t_, basis_;
  std::vector<Scalar> vector_, sums_;
  bool with_basis_ = false;
};

}  // namespace koopset
