#include "kernels/trajectory.hpp"

#include <cmath>

#include "kernels/cosine.hpp"
#include "runtime/parallel.hpp"

namespace koopset {
namespace {

template <class Scalar>
class TrajectoryWorkspace final : public KernelWorkspace {
  using Column = Eigen::Matrix<Scalar, Eigen::Dynamic, 1>;

 public:
  TrajectoryWorkspace(const Vector& nominal, const TrajectorySettings& settings)
      : settings_(settings),
        precision_(1 / (settings.bandwidth * settings.bandwidth)),
        nominal_(nominal.cast<Scalar>()),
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
    point_ = Vector::ConstMapType(x, point_.size()).cast<Scalar>();
    fill(own_, point_);
    fill(cross_, nominal_);
    by_cross_ = cross_.transpose();
    DistanceEstimate estimate = cosine_.evaluate(own_, cross_, by_cross_);
    estimate.error *= 1 + std::sqrt(static_cast<double>(settings_.length)) / 8;  // long sums
    if (gradient == nullptr || !std::isfinite(estimate.error)) return estimate;
    cosine_.derivative(own_, cross_, by_own_, by_cross_);
    gradient_.setZero();
    pull(by_own_, point_);
    pull(by_cross_, nominal_);
    Vector::MapType(gradient, gradient_.size()) = gradient_.template cast<double>();
    return estimate;
  }

  Similarity similarity(const double* x) override {
    point_ = Vector::ConstMapType(x, point_.size()).cast<Scalar>();
    fill(cross_, nominal_);
    by_cross_ = cross_.transpose();
    return cosine_.similarity(cross_, by_cross_);
  }

 private:
  // `count` samples of one series, flattened.
  auto samples(auto& bundle, Index series, Index first, Index count = 1) const {
    return bundle.segment((series * settings_.spacing + first) * settings_.states,
                          count * settings_.states);
  }

  Scalar gaussian(const auto& x, const auto& y) const {
    using std::exp;
    return exp((x - y).squaredNorm() * precision_ * -0.5);
  }

  Scalar polynomial(const auto& x, const auto& y, int degree) const {
    const Scalar base = 1 + x.dot(y) * precision_;
    Scalar power = 1;
    for (int k = 0; k < degree; ++k) power *= base;
    return power;
  }

  Scalar entry(Index a, const Column& other, Index b) const {
    const Index length = settings_.length;
    if (settings_.feature == Feature::kLinear) {
      return samples(point_, a, 0, length).dot(samples(other, b, 0, length));
    }
    Scalar sum = 0;
    for (Index t = 0; t < length; ++t) {
      const auto x = samples(point_, a, t);
      const auto y = samples(other, b, t);
      sum += settings_.feature == Feature::kGaussian ? gaussian(x, y)
                                                     : polynomial(x, y, settings_.degree);
    }
    return sum;
  }

  // Adds weight ∂entry/∂x, through the first argument of κ.
  void pull_entry(Scalar weight, Index a, const Column& other, Index b) {
    const Index length = settings_.length;
    if (settings_.feature == Feature::kLinear) {
      samples(gradient_, a, 0, length) += samples(other, b, 0, length) * weight;
      return;
    }
    weight *= precision_;
    for (Index t = 0; t < length; ++t) {
      const auto x = samples(point_, a, t);
      const auto y = samples(other, b, t);
      if (settings_.feature == Feature::kGaussian) {
        samples(gradient_, a, t) += (y - x) * (weight * gaussian(x, y));
      } else {
        const int degree = settings_.degree;
        samples(gradient_, a, t) += y * (weight * degree * polynomial(x, y, degree - 1));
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
