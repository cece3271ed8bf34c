// k(X, Y) = e_m(M) with M_ab = Σ_t κ(x^a_t, y^b_t), for bundles of series a and b.
#pragma once

#include <cstdint>
#include <memory>
#include <utility>

#include "kernels/kernel.hpp"

namespace koopset {

enum class Feature : std::uint8_t { kLinear, kPolynomial, kGaussian };

// Series a is the `length` rows from row a * spacing on. A spacing of 1 gives the time-shifted
// copies of one trajectory, and a spacing of `length` gives separate series.
struct TrajectorySettings {
  Index series;
  Index length;
  Index spacing;
  Index states;
  int order;
  Feature feature;
  double bandwidth;
  int degree;
};

class TrajectoryKernel final : public Kernel {
 public:
  TrajectoryKernel(Vector nominal, const TrajectorySettings& settings)
      : Kernel(std::move(nominal)), settings_(settings) {}

  std::unique_ptr<KernelWorkspace> workspace(Precision precision) const override;

 private:
  TrajectorySettings settings_;
};

}  // namespace koopset
