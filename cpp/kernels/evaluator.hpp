// Measures with a kernel to a stated accuracy: in double where the rounding estimate allows, else
// in extended precision, else not at all. A result is right or NaN.
#pragma once

#include <algorithm>
#include <cmath>
#include <memory>

#include "kernels/kernel.hpp"

namespace koopset {

class Evaluator {
 public:
  static constexpr double kReported = 1e-8;  // for distances that users see
  static constexpr double kGradient = 1e-6;
  static constexpr double kSteering = 1e-3;  // inside a chain, whose shell is 3% thick

  explicit Evaluator(const Kernel& kernel) : kernel_(kernel), fast_(kernel.borrow()) {}
  // One that takes a `rough` workspace at its word, whatever the tolerance.
  Evaluator(const Kernel& kernel, std::unique_ptr<KernelWorkspace> rough)
      : kernel_(kernel), fast_(std::move(rough)), rough_(true) {}
  Evaluator(Evaluator&&) = default;
  ~Evaluator() {
    if (!rough_) kernel_.give_back(std::move(fast_));
  }

  DistanceEstimate distance(const double* x, double* gradient, double tolerance) {
    const DistanceEstimate quick = fast_->distance(x, gradient);
    if (rough_) return std::isfinite(quick.error) ? quick : DistanceEstimate{};
    if (quick.error <= tolerance * quick.squared) return quick;
    if (std::isnan(quick.error)) return {};  // extended precision has no wider range
    const Vector& nominal = kernel_.nominal();
    if (std::equal(x, x + nominal.size(), nominal.data()) &&
        (std::isfinite(quick.error) || std::isfinite(extended().distance(x, nullptr).error))) {
      if (gradient != nullptr) std::fill_n(gradient, nominal.size(), 0.0);
      return {0, 1, 0};
    }
    const DistanceEstimate exact = extended().distance(x, gradient);
    if (!(exact.error <= std::max(tolerance * exact.squared, kNegligible))) return {};
    return exact.squared > exact.error ? exact : DistanceEstimate{0, 1, exact.error};
  }

  double similarity(const double* x) {
    const Similarity quick = fast_->similarity(x);
    if (!std::isfinite(quick.value)) return kNaN;
    if (quick.error <= 1e-2 * kReported * std::abs(quick.value)) return quick.value;
    const Similarity exact = extended().similarity(x);
    const double allowed = std::max(kReported * std::abs(exact.value), kNegligible);
    return exact.error <= allowed ? exact.value : kNaN;
  }

 private:
  static constexpr double kNegligible = 1e-22;  // an exact zero has no relative accuracy

  KernelWorkspace& extended() {
    if (!extended_) extended_ = kernel_.workspace(Precision::kExtended);
    return *extended_;
  }

  const Kernel& kernel_;
  std::unique_ptr<KernelWorkspace> fast_, extended_;
  bool rough_ = false;
};

}  // namespace koopset
