// The infinite-horizon quadratic cost of one gain on many linear plants, and its gradient.
#pragma once

#include "linalg/types.hpp"
#include "runtime/parallel.hpp"

namespace koopset {

// Under u = −G z, plant i costs J = E Σ_t [z; u]ᵀ W [z; u], where z⁺ = γ_i (A_i z + B_i u).
// Convergence is judged by plain norms, so the coordinates of z should have like sizes.
struct FeedbackCosts {
  Matrix::ConstMapType plants;  // a flattened [A B] in each row
  Vector shrink;                // γ
  Matrix weight;                // W
  Matrix initial;               // E z zᵀ at the start

  // Writes J for each plant, and a flattened ∂J/∂G. An unstable loop gets infinity and zeros.
  void evaluate(const Matrix& gain, double* costs, double* gradients, const ThreadPool& pool) const;
};

}  // namespace koopset
