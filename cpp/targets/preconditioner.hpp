// Finds shapes that stretch the directions which the kernel hardly sees.
// This is done here and not in LAPACK, whose last bits depend on its thread count.
#pragma once

#include <utility>

#include "kernels/koopman.hpp"
#include "runtime/parallel.hpp"
#include "targets/mass_matrix.hpp"

namespace koopset {

// U and V such that U Ξ V is white under the nominal's discounted observability Gramian on the
// given rows and its controllability Gramian on the given columns. With `diagonal`, both are
// diagonal.
std::pair<Matrix, Matrix> gramian_factors(const KoopmanKernel& kernel, const Indices& rows,
                                          const Indices& columns, bool diagonal);

// The lower-triangular W on `entries` with W Wᵀ = G⁺, where d² ≈ δᵀGδ at the nominal. G is taken
// by differencing the kernel's gradient along `base`, in which it should be well conditioned.
Matrix metric_factor(const Kernel& kernel, const MassMatrix& base, const Indices& entries,
                     const ThreadPool& pool);

}  // namespace koopset
