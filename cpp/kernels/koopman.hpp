// k(A, B) = e_m(Σ_{t<T} e^{-λt} (L Aᵗ I)ᵀ (L Bᵗ I))
#pragma once

#include <cmath>
#include <cstdint>
#include <memory>
#include <optional>
#include <utility>

#include "kernels/cosine.hpp"
#include "kernels/iterated_sum.hpp"
#include "kernels/kernel.hpp"

namespace koopset {

struct KoopmanSettings {
  Matrix nominal;
  int order = 2;
  std::int64_t horizon = 80;
  double discount = 0;
  Matrix initial;  // I and L: square, or empty for the identity
  Matrix readout;
  bool whitens = false;  // L = I⁻¹, so this is the plain kernel on L K I
};

class KoopmanKernel final : public Kernel {
 public:
  explicit KoopmanKernel(KoopmanSettings settings)
      : Kernel(settings.nominal.reshaped<Eigen::RowMajor>()), settings_(std::move(settings)) {}

  std::unique_ptr<KernelWorkspace> workspace(Precision precision) const override;
  const KoopmanSettings& settings() const { return settings_; }

 private:
  KoopmanSettings settings_;
};

template <Algebra A>
class KoopmanWorkspace final : public KernelWorkspace {
  using Scalar = typename A::Scalar;
  using Square = typename A::Square;

 public:
  explicit KoopmanWorkspace(const KoopmanSettings& settings)
      : algebra_(settings.nominal.rows()),
        whitens_(settings.whitens),
        projects_(!whitens_ && settings.initial.size() > 0),
        decay_(std::exp(-settings.discount / 2)),
        initial_(load_or_zero(settings.initial)),
        initial_transposed_(load_or_zero(settings.initial.transpose())),
        readout_(load_or_zero(settings.readout)),
        nominal_(load(algebra_, settings.nominal)),
        scratch_(algebra_.zero()),
        own_(scratch_),
        cross_(scratch_),
        by_own_(scratch_),
        by_cross_(scratch_),
        center_(discounted_nominal()),
        sum_(algebra_, center_, readout_weight(settings), settings.horizon),
        cosine_(settings.nominal.rows(), settings.order) {
    nominal_converges_ = sum(settings.nominal.data());
    cosine_.set_nominal(own());
  }

  DistanceEstimate distance(const double* x, double* gradient) override {
    if (!sum(x) || !nominal_converges_) return {};
    algebra_.transpose(scratch_, cross());
    const DistanceEstimate estimate = cosine_.evaluate(own(), cross(), scratch_);
    if (gradient != nullptr && std::isfinite(estimate.error)) differentiate(gradient);
    return estimate;
  }

  Similarity similarity(const double* x) override {
    if (!sum(x)) return {kNaN, kNaN};
    algebra_.transpose(scratch_, cross());
    return cosine_.similarity(cross(), scratch_);
  }

 private:
  Square load_or_zero(const Matrix& entries) const {
    return entries.size() > 0 ? load(algebra_, entries) : algebra_.zero();
  }

  // out = left middle right; `out` may be `middle`.
  void sandwich(Square& out, const Square& left, const Square& middle, const Square& right) {
    algebra_.multiply(scratch_, left, middle);
    algebra_.multiply(out, scratch_, right);
  }

  Square discounted_nominal() {
    Square center = nominal_;
    if (whitens_) sandwich(center, readout_, center, initial_);
    return center * decay_;
  }

  std::optional<Square> readout_weight(const KoopmanSettings& settings) const {
    if (whitens_ || settings.readout.size() == 0) return std::nullopt;
    Square weight = algebra_.zero();
    algebra_.multiply(weight, load_or_zero(settings.readout.transpose()), readout_);
    return weight;
  }

  bool sum(const double* x) {
    Square& a = sum_.argument();
    const Index size = a.rows();
    for (Index i = 0; i < size; ++i) {
      for (Index j = 0; j < size; ++j) a(i, j) = x[i * size + j];
    }
    if (whitens_) {  // only the difference meets the rounding of an ill-conditioned basis
      a -= nominal_;
      sandwich(a, readout_, a, initial_);
      a = center_ + a * decay_;
    } else {
      a *= decay_;
    }
    const bool converges = sum_.forward();
    if (projects_) {
      sandwich(own_, initial_transposed_, sum_.own(), initial_);
      sandwich(cross_, initial_transposed_, sum_.cross(), initial_);
    }
    return converges;
  }

  const Square& own() const { return projects_ ? own_ : sum_.own(); }
  const Square& cross() const { return projects_ ? cross_ : sum_.cross(); }

  void differentiate(double* gradient) {
    cosine_.derivative(own(), cross(), by_own_, by_cross_);
    if (projects_) {
      sandwich(by_own_, initial_, by_own_, initial_transposed_);
      sandwich(by_cross_, initial_, by_cross_, initial_transposed_);
    }
    const Square* result = &sum_.backward(by_own_, by_cross_);
    if (whitens_) {
      sandwich(by_own_, initial_, *result, readout_);
      result = &by_own_;
    }
    const Index size = result->rows();
    for (Index i = 0; i < size; ++i) {
      for (Index j = 0; j < size; ++j) {
        gradient[i * size + j] = static_cast<double>((*result)(j, i) * decay_);
      }
    }
  }

  A algebra_;
  bool whitens_;
  bool projects_;
  bool nominal_converges_ = true;
  Scalar decay_;
  Square initial_, initial_transposed_, readout_, nominal_;
  Square scratch_, own_, cross_, by_own_, by_cross_;
  Square center_;
  IteratedSum<A> sum_;
  CompoundCosine<Scalar> cosine_;
};

}  // namespace koopset
