// One horizon's distance as a function of H, in the notation of few_rows.hpp.
#pragma once

#include "kernels/kernel.hpp"
#include "linalg/algebra.hpp"
#include "linalg/product.hpp"

namespace koopset {

// All matrices are padded.
class SumChange {
 public:
  // `nudged_sum` is S again with other rounding.
  // `responses` stacks (A₀ˢ E)ᵀ for s < T − 1, in its first `length` rows and in blocks of `rank`.
  [[gnu::cold]] SumChange(const Matrix& center, Matrix nominal_sum, const Matrix& nudged_sum,
                          const Matrix& responses, Index length, Index rank, int order);

  DistanceEstimate evaluate(const Matrix& h);

  // by_h += weight ∂(d²)/∂H. Follows evaluate().
  void add_derivative(double weight, Matrix& by_h);

 private:
  void set_linear(const Matrix& center, const Matrix& responses, Index rank);
  void set_quadratic(const Matrix& responses, Index rank);
  // The symmetric bilinear form whose value at (X, X) is e₂(X).
  static double mixed(const Matrix& x, const Matrix& y_transposed);

  int order_;
  Index size_, length_;
  TiledAlgebra algebra_;
  Product weigh_, contract_, contract_lower_, expand_;
  Matrix nominal_, linear_, quadratic_;  // S, N and W, all divided by tr S
  Matrix weighed_;                       // W H
  Matrix change_, transposed_;           // C and Cᵀ
  Matrix own_change_, by_own_, by_change_;
  double nominal_value_ = 1;  // e_m(S)
  double drift_ = 0;          // its relative error, as measured
  double own_weight_ = 0;
  double cross_weight_ = 0;
};

}  // namespace koopset
