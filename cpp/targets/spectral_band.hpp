// Bounds on the spectral radius of a block of a square point.
#pragma once

#include <memory>
#include <utility>

#include "linalg/spectral_radius.hpp"
#include "targets/constraint.hpp"

namespace koopset {

class SpectralBand final : public Constraint {
 public:
  // `block` lists its rows and columns, and the diagonal similarity `balance` evens out its units.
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

}  // namespace koopset
