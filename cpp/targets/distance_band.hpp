// Bounds on the kernel's own distance: `radius`, and the ends of a law's support.
#pragma once

#include <memory>
#include <utility>

#include "kernels/evaluator.hpp"
#include "targets/constraint.hpp"

namespace koopset {

class DistanceBand final : public Constraint {
 public:
  DistanceBand(double lower, double upper, std::shared_ptr<const Kernel> kernel)
      : Constraint(lower, upper), kernel_(std::move(kernel)), evaluator_(*kernel_) {}

  std::unique_ptr<Constraint> clone() const override {
    return std::make_unique<DistanceBand>(lower, upper, kernel_);
  }

  double value(const Vector& x) override {
    return evaluator_.distance(x.data(), nullptr, Evaluator::kReported).distance();
  }

  bool contains(const Vector& x) override {
    const double d = evaluator_.distance(x.data(), nullptr, Evaluator::kSteering).distance();
    return lower <= d && d <= upper;
  }

  bool gradient(const Vector& x, Vector& out) override {
    const double d = evaluator_.distance(x.data(), out.data(), Evaluator::kGradient).distance();
    out /= 2 * d;
    return d > 0;
  }

 private:
  std::shared_ptr<const Kernel> kernel_;
  Evaluator evaluator_;
};

}  // namespace koopset
