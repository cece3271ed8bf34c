#include "targets/constraint.hpp"

#include <utility>

#include "kernels/evaluator.hpp"
#include "linalg/spectral_radius.hpp"

namespace koopset {
namespace {

class SpectralBand final : public Constraint {
 public:
  SpectralBand(double lower, double upper, Index size, Indices block, const Vector& balance)
      : Constraint(lower, upper),
        size_(size),
        block_(std::move(block)),
        weights_(balance.cwiseInverse() * balance.transpose()),
        matrix_(weights_),
        by_matrix_(weights_),
        solver_(block_.size()) {}

  std::unique_ptr<Constraint> clone() const override {
    return std::make_unique<SpectralBand>(*this);
  }

  double value(const Vector& x) override { return solver_.radius(gather(x)); }

  bool contains(const Vector& x) override {
    const auto certain = solver_.within(gather(x), lower, upper);
    return certain ? *certain : Constraint::contains(x);
  }

  bool gradient(const Vector& x, Vector& out) override {
    if (!solver_.gradient(gather(x), by_matrix_)) return false;
    out.setZero();
    for_each_entry([&](Index i, Index j, Index k) { out[k] = by_matrix_(i, j) * weights_(i, j); });
    return true;
  }

 private:
  void for_each_entry(const auto& visit) const {
    for (Index i = 0; i < block_.size(); ++i) {
      for (Index j = 0; j < block_.size(); ++j) visit(i, j, block_[i] * size_ + block_[j]);
    }
  }

  const Matrix& gather(const Vector& x) {
    for_each_entry([&](Index i, Index j, Index k) { matrix_(i, j) = x[k] * weights_(i, j); });
    return matrix_;
  }

  Index size_;
  Indices block_;
  Matrix weights_, matrix_, by_matrix_;
  SpectralSolver solver_;
};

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

}  // namespace

std::shared_ptr<Constraint> spectral_band(double lower, double upper, Index size,
                                          const Indices& block, const Vector& balance) {
  return std::make_shared<SpectralBand>(lower, upper, size, block, balance);
}

std::shared_ptr<Constraint> distance_band(double lower, double upper,
                                          const std::shared_ptr<const Kernel>& kernel) {
  return std::make_shared<DistanceBand>(lower, upper, kernel);
}

}  // namespace koopset
