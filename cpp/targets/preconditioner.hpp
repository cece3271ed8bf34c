// Finds mass matrices that stretch the directions which the kernel hardly sees.
#pragma once

#include <cstdint>
#include <vector>

#include "kernels/kernel.hpp"
#include "runtime/parallel.hpp"
#include "targets/mass_matrix.hpp"

namespace koopset {

// The outputs L Aᵗ I, which a Koopman kernel sums up to each of its horizons.
struct LinearSystem {
  Matrix transition;  // A, with the discount folded in
  Matrix initial;     // I and L: square, or empty for the identity
  Matrix readout;
  bool whitens = false;  // L = I⁻¹
  std::vector<std::int64_t> horizons;
};

struct KroneckerFactors {
  Matrix left;
  Matrix right;
};

// U and V such that U Ξ V is white under the observability Gramian on the given rows and the
// controllability Gramian on the given columns. With `diagonal`, both are diagonal.
KroneckerFactors gramian_factors(const LinearSystem& system, const Indices& rows,
                                 const Indices& columns, bool diagonal, const ThreadPool& pool);

// The lower-triangular W on `entries` with W Wᵀ = G⁺, where d² ≈ δᵀGδ at the nominal. G is taken
// by differencing the kernel's gradient along `base`, in which it should be well conditioned.
Matrix metric_factor(const Kernel& kernel, const MassMatrix& base, const Indices& entries,
                     const ThreadPool& pool);

}  // namespace koopset
