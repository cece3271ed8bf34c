#include "kernels/trace.hpp"

#include <algorithm>
#include <cmath>

#include "linalg/entries.hpp"

namespace koopset {
namespace {

double length_of(const double* x, Index size) {
  const double squared = dot(x, x, size);
  if (1e-250 < squared && squared < kInfinity) return std::sqrt(squared);
  double length = 0;  // slowly, since the squares are out of range
  for (Index k = 0; k < size; ++k) length = std::hypot(length, x[k]);
  return length;
}

class TraceWorkspace final : public KernelWorkspace {
 public:
  explicit TraceWorkspace(const Vector& nominal)
      : nominal_(nominal),
        direction_(nominal / length_of(nominal.data(), nominal.size())),
        across_(nominal.size()) {}

  // d is the sine of an angle, and is read off the perpendicular part without cancellation.
  DistanceEstimate distance(const double* x, double* gradient) override {
    const Vector::ConstMapType point(x, nominal_.size());
    const double length = length_of(x, point.size());
    across_ = (point - nominal_) / length;
    if (across_.squaredNorm() > 1) across_ = point / length;
    across_ -= across_.dot(direction_) * direction_;
    const double squared = across_.squaredNorm();
    if (!std::isfinite(squared)) return {};
    if (gradient != nullptr) {
      Vector::MapType(gradient, point.size()) =
          (across_ - (squared / length) * point) * (2 / length);
    }
    const double cosine = point.dot(direction_) / length;
    return {std::min(squared, 1.0), cosine * cosine, 1e-30};
  }

  Similarity similarity(const double* x) override {
    return {Vector::ConstMapType(x, nominal_.size()).dot(nominal_), 0};
  }

 private:
  Vector nominal_, direction_, across_;
};

}  // namespace

std::unique_ptr<KernelWorkspace> TraceKernel::workspace(Precision /*precision*/) const {
  return std::make_unique<TraceWorkspace>(nominal());
}

}  // namespace koopset
