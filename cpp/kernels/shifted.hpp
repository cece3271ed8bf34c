// A kernel that sees x as surrogate + (x − nominal), where the surrogate is another kernel's
// nominal.
#pragma once

#include <memory>
#include <utility>

#include "kernels/kernel.hpp"

namespace koopset {

class ShiftedKernel final : public Kernel {
 public:
  ShiftedKernel(Vector nominal, std::shared_ptr<const Kernel> inner)
      : Kernel(std::move(nominal)), inner_(std::move(inner)) {}

  std::unique_ptr<KernelWorkspace> workspace(Precision precision) const override {
    return std::make_unique<Workspace>(*this, inner_->workspace(precision));
  }

  std::unique_ptr<KernelWorkspace> single_precision() const override {
    auto inner = inner_->single_precision();
    return inner ? std::make_unique<Workspace>(*this, std::move(inner)) : nullptr;
  }

  std::unique_ptr<LaneWorkspace> lanes() const override { return inner_->lanes(); }

 private:
  class Workspace final : public KernelWorkspace {
   public:
    Workspace(const ShiftedKernel& kernel, std::unique_ptr<KernelWorkspace> inner)
        : kernel_(kernel), inner_(std::move(inner)), point_(kernel.nominal()) {}

    DistanceEstimate distance(const double* x, double* gradient) override {
      return inner_->distance(shifted(x), gradient);
    }
    Similarity similarity(const double* x) override { return inner_->similarity(shifted(x)); }

   private:
    const double* shifted(const double* x) {
      point_ =
          kernel_.inner_->nominal() + (Vector::ConstMapType(x, point_.size()) - kernel_.nominal());
      return point_.data();
    }

    const ShiftedKernel& kernel_;
    std::unique_ptr<KernelWorkspace> inner_;
    Vector point_;
  };

  std::shared_ptr<const Kernel> inner_;
};

}  // namespace koopset
