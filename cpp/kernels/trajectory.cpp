#include "kernels/trajectory.hpp"

#include <algorithm>
#include <cmath>
#include <vector>

#include "kernels/cosine.hpp"
#include "runtime/parallel.hpp"

namespace koopset {
namespace {

template <class Scalar>
class TrajectoryWorkspace final : public KernelWorkspace {
  using Column = std::vector<Scalar>;

 public:
  TrajectoryWorkspace(const Vector& nominal, const TrajectorySettings& settings)
      : settings_(settings),
        precision_(1 / (settings.bandwidth * settings.bandwidth)),
        nominal_(nominal.data(), nominal.data() + nominal.size()),
        point_(nominal_),
        gradient_(nominal_.size()),
        own_(settings.series, settings.series),
        cross_(settings.series, settings.series),
        by_own_(settings.series, settings.series),
        by_cross_(settings.series, settings.series),
        cosine_(settings.series, settings.order) {
    fill(own_, nominal_);
    cosine_.set_nominal(own_);
  }

  DistanceEstimate distance(const double* x, double* gradient) override {
    std::copy_n(x, point_.size(), point_.begin());
    fill(own_, point_);
    fill(cross_, nominal_);
    DistanceEstimate estimate = cosine_.evaluate(own_, cross_);
    estimate.error *= 1 + std::sqrt(static_cast<double>(settings_.length)) / 8;  // long sums
    if (gradient == nullptr || !std::isfinite(estimate.error)) return estimate;
    cosine_.derivative(own_, cross_, 1, by_own_, by_cross_);
    std::ranges::fill(gradient_, Scalar(0));
    pull(by_own_, point_);
    pull(by_cross_, nominal_);
    for (const Scalar& entry : gradient_) *gradient++ = static_cast<double>(entry);
    return estimate;
  }

  Similarity similarity(const double* x) override {
    std::copy_n(x, point_.size(), point_.begin());
    fill(cross_, nominal_);
    return cosine_.similarity(cross_, by_cross_);
  }

 private:
  auto* sample(auto& bundle, Index series, Index time) const {
    return bundle.data() + (series * settings_.spacing + time) * settings_.states;
  }

  Scalar gaussian(const Scalar* x, const Scalar* y) const {
    using std::exp;
    Scalar squared = 0;
    for (Index j = 0; j < settings_.states; ++j) squared += (x[j] - y[j]) * (x[j] - y[j]);
    return exp(squared * precision_ * -0.5);
  }

  Scalar polynomial(const Scalar* x, const Scalar* y, int degree) const {
    const Scalar base = 1 + dot(x, y, settings_.states) * precision_;
    Scalar power = 1;
    for (int k = 0; k < degree; ++k) power *= base;
    return power;
  }

  Scalar entry(Index a, const Column& other, Index b) const {
    const Index length = settings_.length;
    if (settings_.feature == Feature::kLinear) {
      return dot(sample(point_, a, 0), sample(other, b, 0), length * settings_.states);
    }
    Scalar sum = 0;
    for (Index t = 0; t < length; ++t) {
      const Scalar* x = sample(point_, a, t);
      const Scalar* y = sample(other, b, t);
      sum += settings_.feature == Feature::kGaussian ? gaussian(x, y)
                                                     : polynomial(x, y, settings_.degree);
    }
    return sum;
  }

  // Adds weight ∂entry/∂x, through the first argument of κ.
  void pull_entry(Scalar weight, Index a, const Column& other, Index b) {
    const Index states = settings_.states;
    const Index end = settings_.length * states;
    const Scalar* x = sample(point_, a, 0);
    const Scalar* y = sample(other, b, 0);
    Scalar* out = sample(gradient_, a, 0);
    if (settings_.feature == Feature::kLinear) {
      for (Index j = 0; j < end; ++j) out[j] += y[j] * weight;
      return;
    }
    weight *= precision_;
    for (Index t = 0; t < end; t += states) {
      if (settings_.feature == Feature::kGaussian) {
        const Scalar slope = weight * gaussian(x + t, y + t);
        for (Index j = t; j < t + states; ++j) out[j] += (y[j] - x[j]) * slope;
      } else {
        const int degree = settings_.degree;
        const Scalar slope = weight * degree * polynomial(x + t, y + t, degree - 1);
        for (Index j = t; j < t + states; ++j) out[j] += y[j] * slope;
      }
    }
  }

  void fill(MatrixOf<Scalar>& gram, const Column& other) const {
    for (Index a = 0; a < settings_.series; ++a) {
      checkpoint();
      for (Index b = 0; b < settings_.series; ++b) gram(a, b) = entry(a, other, b);
    }
  }

  void pull(const MatrixOf<Scalar>& transposed_adjoint, const Column& other) {
    for (Index a = 0; a < settings_.series; ++a) {
      checkpoint();
      for (Index b = 0; b < settings_.series; ++b) {
        pull_entry(transposed_adjoint(b, a), a, other, b);
      }
    }
  }

  TrajectorySettings settings_;
  Scalar precision_;
  Column nominal_, point_, gradient_;
  MatrixOf<Scalar> own_, cross_, by_own_, by_cross_;
  CompoundCosine<Scalar> cosine_;
};

}  // namespace

std::unique_ptr<KernelWorkspace> TrajectoryKernel::workspace(Precision precision) const {
  if (precision == Precision::kExtended) {
    return std::make_unique<TrajectoryWorkspace<DoubleDouble>>(nominal(), settings_);
  }
  return std::make_unique<TrajectoryWorkspace<double>>(nominal(), settings_);
}

}  // namespace koopset
