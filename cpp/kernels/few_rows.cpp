#include "kernels/few_rows.hpp"

#include <algorithm>
#include <cmath>
#include <utility>
#include <vector>

#include "kernels/iterated_sum.hpp"
#include "kernels/sum_change.hpp"

namespace koopset {
namespace {

class FewRowsWorkspace final : public KernelWorkspace {
 public:
  [[gnu::cold]] explicit FewRowsWorkspace(const KoopmanSettings& settings)
      : size_(settings.nominal.rows()),
        rank_(std::ssize(settings.free_rows)),
        length_((settings.horizons.back() - 1) * rank_),
        rows_(settings.free_rows),
        algebra_(size_),
        step_(rank_, size_, size_),
        outer_(size_, size_, rank_, Product::Left::kTransposed),
        project_(length_, rank_, size_),
        nominal_(settings.nominal),
        center_(load(algebra_, whitened_nominal(settings))),
        initial_(algebra_.zero()),
        initial_transposed_(initial_),
        operator_(initial_),
        transposed_(initial_),
        entry_(padded_matrix(size_, rank_)),
        entry_transposed_(padded_matrix(rank_, size_)),
        change_(entry_transposed_),
        h_(padded_matrix(length_, size_)),
        by_h_(h_),
        feedback_(padded_matrix(length_, rank_)) {
    set_factors(settings);
    const std::vector<Matrix> sums = own_sums(center_, settings.horizons);
    const bool grows =
        grows_far(trace(sums.back()) / static_cast<double>(settings.horizons.back()), size_);
    const std::vector<Matrix> nudged =
        grows ? own_sums(load(algebra_, whitened_nominal(settings, nudge<double>())),
                         settings.horizons)
              : sums;
    algebra_.transpose(transposed_, center_);
    std::copy_n(entry_transposed_.data(), entry_transposed_.size(), h_.data());
    iterate(transposed_);
    for (std::size_t h = 0; h < sums.size(); ++h) {
      const Index length = (settings.horizons[h] - 1) * rank_;
      if (length == 0) continue;  // one term does not see the operator
      horizons_.emplace_back(center_, sums[h], nudged[h], h_, length, rank_, settings.order);
    }
    estimates_.resize(horizons_.size());
  }

  DistanceEstimate distance(const double* x, double* gradient) override {
    for (Index k = 0; k < rank_; ++k) {
      for (Index j = 0; j < size_; ++j)
        change_(k, j) = x[rows_[k] * size_ + j] - nominal_(rows_[k], j);
    }
    step_.set(h_, change_, initial_);
    operator_ = center_;
    outer_.add(operator_, entry_transposed_, h_);
    iterate(operator_);
    DistanceEstimate total{0, 1, 0};
    for (std::size_t h = 0; h < horizons_.size(); ++h) {
      total = total.times(estimates_[h] = horizons_[h].evaluate(h_));
    }
    if (gradient != nullptr && std::isfinite(total.error)) differentiate(gradient);
    return total;
  }

  // Sampling never asks for it, so it is left to the extended workspace.
  Similarity similarity(const double* /*x*/) override { return {0, kInfinity}; }

 private:
  // Term by term, which keeps more digits than doubling where the powers grow.
  std::vector<Matrix> own_sums(const Matrix& a, const Horizons& horizons) const {
    const Product gram(size_, size_, size_, Product::Left::kTransposed, Product::Part::kLower);
    Matrix sum = algebra_.zero();
    Matrix power = sum;
    Matrix next = sum;
    add_to_diagonal(power, 1);
    std::vector<Matrix> sums;
    for (std::int64_t terms = 0; const std::int64_t horizon : horizons) {
      for (; terms < horizon; ++terms) {
        checkpoint();
        gram.add(sum, power, power);
        algebra_.multiply(next, power, a);
        std::swap(power, next);
      }
      algebra_.mirror(sum);
      sums.push_back(sum);
    }
    return sums;
  }

  // E is the decay times some columns of L, and Δ is the rows' change times I.
  void set_factors(const KoopmanSettings& settings) {
    const double decay = std::exp(-settings.discount / 2);
    add_to_diagonal(initial_, 1);
    const Matrix readout = settings.whitens ? load(algebra_, settings.readout) : initial_;
    if (settings.whitens) initial_ = load(algebra_, settings.initial);
    algebra_.transpose(initial_transposed_, initial_);
    for (Index k = 0; k < rank_; ++k) {
      for (Index i = 0; i < size_; ++i) {
        entry_transposed_(k, i) = entry_(i, k) = decay * readout(i, rows_[k]);
      }
    }
  }

  // Fills H from its first block.
  void iterate(const Matrix& factor) {
    for (Index row = rank_; row < length_; row += rank_) {
      step_(&h_(row, 0), &h_(row - rank_, 0), factor.data(), false);
    }
  }

  void differentiate(double* gradient) {
    assign_zero(by_h_);
    for (std::size_t h = 0; h < horizons_.size(); ++h) {
      horizons_[h].add_derivative(other_cosines(estimates_, h), by_h_);
    }
    algebra_.transpose(transposed_, operator_);
    for (Index row = length_ - rank_; row > 0; row -= rank_) {
      step_(&by_h_(row - rank_, 0), &by_h_(row, 0), transposed_.data(), true);
    }
    // Δ is H₀, and enters every later block through A as well: H_{s+1} = H_s A₀ + (H_s E) Δ.
    project_.set(feedback_, h_, entry_);
    if (length_ > rank_) gather_(by_h_.data(), feedback_.data(), &by_h_(rank_, 0), true);
    step_.set(change_, by_h_, initial_transposed_);
    std::fill_n(gradient, size_ * size_, 0.0);
    for (Index k = 0; k < rank_; ++k)
      std::copy_n(&change_(k, 0), size_, gradient + rows_[k] * size_);
  }

  Index size_, rank_, length_;  // d, r and the rows of H
  std::vector<Index> rows_;
  TiledAlgebra algebra_;
  Product step_, outer_, project_;
  Product gather_{rank_, size_, length_ - rank_, Product::Left::kTransposed};
  Matrix nominal_, center_, initial_, initial_transposed_;
  Matrix operator_, transposed_;     // A and Aᵀ
  Matrix entry_, entry_transposed_;  // E and Eᵀ
  Matrix change_, h_, by_h_, feedback_;
  std::vector<SumChange> horizons_;
  std::vector<DistanceEstimate> estimates_;
};

}  // namespace

// Both costs are in products of two d×d matrices.
bool few_rows_pay(const KoopmanSettings& settings) {
  const bool plain = settings.initial.size() + settings.readout.size() == 0;
  const Horizons& horizons = settings.horizons;
  if (settings.free_rows.empty() || settings.order > 2 || !(plain || settings.whitens) ||
      horizons.back() == 1 || horizons.back() == kInfiniteHorizon) {
    return false;
  }
  const auto rank = static_cast<double>(settings.free_rows.size());
  const auto size = static_cast<double>(settings.nominal.rows());
  const auto height = [&](std::int64_t horizon) {  // of H, over its width
    return static_cast<double>(horizon - 1) * rank / size;
  };
  // The two recurrences are products of few rows, which wait on memory and on one another.
  double cost = 2 * height(horizons.back()) * (1 + 1.5 / rank);
  for (const std::int64_t horizon : horizons) cost += height(horizon) * (3.5 + height(horizon));
  double doubling = settings.whitens ? 1 : -3;
  for (const std::size_t addend : SumPlan(horizons).addends) doubling += addend == 0 ? 6.5 : 12;
  return cost < doubling;
}

std::unique_ptr<KernelWorkspace> few_rows_workspace(const KoopmanSettings& settings) {
  return std::make_unique<FewRowsWorkspace>(settings);
}

}  // namespace koopset
