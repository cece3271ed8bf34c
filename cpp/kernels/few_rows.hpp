// The Koopman kernel for points that differ from the nominal in r rows, in O(T r d² + T² r² d).
//
// In whitened and discounted coordinates A = A₀ + E Δ, with E fixed and Δ of r rows. Then
//
//     Aᵗ − A₀ᵗ = Σ_{s<t} A₀^{t−1−s} E H_s,   H_s = Δ Aˢ.
//
// With the H_s stacked into H, cross = S + C and own = S + C + Cᵀ + M, where S is the nominal's own
// sum, C = NᵀH and M = HᵀWH. N and W depend on the nominal alone, which may be any matrix.
#pragma once

#include <memory>

#include "kernels/koopman.hpp"

namespace koopset {

// Whether this path serves the settings, and in less time than doubling.
bool few_rows_pay(const KoopmanSettings& settings);

// For orders 1 and 2, finite horizons, and weights that whiten or are absent.
std::unique_ptr<KernelWorkspace> few_rows_workspace(const KoopmanSettings& settings);

}  // namespace koopset
