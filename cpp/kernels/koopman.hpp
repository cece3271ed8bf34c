// k_T(A, B) = e_m(Σ_{t<T} e^{-λt} (L Aᵗ I)ᵀ (L Bᵗ I)). Several horizons multiply their cosines.
#pragma once

#include <cstdint>
#include <memory>
#include <utility>
#include <vector>

#include "kernels/kernel.hpp"

namespace koopset {

// Stands for an endless sum, which must have converged by then.
inline constexpr std::int64_t kInfiniteHorizon = std::int64_t{1} << 44;

using Horizons = std::vector<std::int64_t>;  // ascending

struct KoopmanSettings {
  Matrix nominal;
  int order = 2;
  Horizons horizons{80};
  double discount = 0;
  Matrix initial;  // I and L: square, or empty for the identity
  Matrix readout;
  bool whitens = false;  // L = I⁻¹, so this is the plain kernel on L K I
  // A promise that points equal the nominal in all other rows, where the gradient is then not
  // needed. Empty if any row may differ.
  std::vector<Index> free_rows;
};

// e^{-λ/2} L K₀ I if the weights whiten, and else e^{-λ/2} K₀, for `factor` times the nominal.
Matrix whitened_nominal(const KoopmanSettings& settings, double factor = 1);

class KoopmanKernel final : public Kernel {
 public:
  explicit KoopmanKernel(KoopmanSettings settings)
      : Kernel(Vector::Map(settings.nominal.data(), settings.nominal.size())),
        settings_(std::move(settings)) {}

  std::unique_ptr<KernelWorkspace> workspace(Precision precision) const override;
  std::unique_ptr<KernelWorkspace> single_precision() const override;
  std::unique_ptr<LaneWorkspace> lanes() const override;
  const KoopmanSettings& settings() const { return settings_; }

 private:
  KoopmanSettings settings_;
};

// The weight of one horizon's d² in the derivative of them all.
inline double other_cosines(const std::vector<DistanceEstimate>& estimates, std::size_t horizon) {
  double product = 1;
  for (std::size_t h = 0; h < estimates.size(); ++h) {
    if (h != horizon) product *= estimates[h].cosine_squared;
  }
  return product;
}

}  // namespace koopset
