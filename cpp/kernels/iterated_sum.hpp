// own = Σ_{t<T} (Aᵗ)ᵀ Q Aᵗ and cross = Σ_{t<T} (Bᵗ)ᵀ Q Aᵗ for a fixed B, in O(log T) products.
//
// The binary digits of T give a list of stages. With P = Aⁿ and R = Bⁿ, a stage either doubles the
// number of terms, S += Rᵀ S P, or appends one, S += Rᵀ Q P. The reverse pass carries transposed
// adjoints, so that every product is a plain row-major one.
#pragma once

#include <array>
#include <bit>
#include <cstdint>
#include <optional>
#include <vector>

#include "linalg/algebra.hpp"

namespace koopset {

inline constexpr std::int64_t kInfiniteHorizon = 0;

template <Algebra A>
class IteratedSum {
 public:
  using Square = typename A::Square;

  // An absent `weight` is Q = 1.
  IteratedSum(const A& algebra, const Square& nominal, const std::optional<Square>& weight,
              std::int64_t horizon)
      : algebra_(algebra),
        infinite_(horizon == kInfiniteHorizon),
        weighted_(weight.has_value()),
        weight_(weight.value_or(algebra.zero())),
        own_(algebra.zero()),
        cross_(own_),
        scratch_(own_),
        adjoints_{own_, own_, own_} {
    if (!weighted_) algebra_.view(weight_).setIdentity();
    plan(infinite_ ? kLongest : static_cast<std::uint64_t>(horizon));
    stages_[0].power = nominal;
    for (std::size_t k = 0; k < count_; ++k) {
      Stage& stage = stages_[k];
      if (k > 0) raise(k);
      algebra_.transpose(stage.nominal, stage.power);
      stage.may_stop = stage.may_stop && negligible(stage.power);
      if (!stage.doubles) algebra_.multiply(stage.cross_factor, stage.nominal, weight_);
    }
  }

  Square& argument() { return stages_[0].power; }
  const Square& own() const { return own_; }
  const Square& cross() const { return cross_; }

  // Sums for the A in argument(). False if an infinite sum does not converge.
  bool forward() {
    own_ = weight_;
    cross_ = weight_;
    for (used_ = 0; used_ < count_; ++used_) {
      Stage& stage = stages_[used_];
      if (used_ > 0) raise(used_);
      if (stage.may_stop && negligible(stage.power)) return true;
      algebra_.transpose(stage.transposed, stage.power);
      if (stage.doubles) {
        algebra_.multiply(stage.own_factor, stage.transposed, own_);
        algebra_.multiply(stage.cross_factor, stage.nominal, cross_);
      } else if (weighted_) {
        algebra_.multiply(stage.own_factor, stage.transposed, weight_);
      }
      algebra_.symmetric_multiply_add(own_, own_factor(stage), stage.power);
      algebra_.multiply_add(cross_, stage.cross_factor, stage.power);
    }
    return !infinite_;
  }

  // (∂f/∂A)ᵀ, from 2 (∂f/∂own)ᵀ and (∂f/∂cross)ᵀ, which it overwrites. Follows forward().
  const Square& backward(Square& by_own, Square& by_cross) {
    Square& total = adjoint(0);
    total.setZero();
    for (std::size_t k = used_; k-- > 0;) {
      Stage& stage = stages_[k];
      if (k > 0) {
        algebra_.multiply(adjoint(k), by_own, own_factor(stage));
      } else {
        algebra_.multiply_add(total, by_own, own_factor(stage));
      }
      algebra_.multiply_add(adjoint(k), by_cross, stage.cross_factor);
      if (k + 1 < used_) {
        const std::size_t factor = stage.doubles ? k : 0;
        algebra_.multiply_add(adjoint(k), stages_[factor].power, adjoint(k + 1));
        algebra_.multiply_add(adjoint(factor), adjoint(k + 1), stage.power);
      }
      if (stage.doubles) {
        algebra_.multiply(scratch_, by_own, stage.transposed);
        algebra_.symmetric_multiply_add(by_own, stage.power, scratch_);
        algebra_.multiply(scratch_, by_cross, stage.nominal);
        algebra_.multiply_add(by_cross, stage.power, scratch_);
      }
    }
    return total;
  }

 private:
  static constexpr std::uint64_t kLongest = std::uint64_t{1} << 44;

  struct Stage {
    Square power, transposed;         // P and Pᵀ
    Square nominal;                   // Rᵀ
    Square own_factor, cross_factor;  // what multiplies P in each sum
    bool doubles;
    bool may_stop;  // R has died out, so the sums are complete once P has too
  };

  void plan(std::uint64_t horizon) {
    std::uint64_t terms = 1;
    const auto add = [&](bool doubles) {
      stages_.push_back({own_, own_, own_, own_, own_, doubles, terms >= 128});
      terms += doubles ? terms : 1;
    };
    for (int bit = static_cast<int>(std::bit_width(horizon)) - 2; bit >= 0; --bit) {
      add(terms > 1);  // appending is the cheaper way from one term to two
      if ((horizon >> bit) % 2 == 1) add(false);
    }
    count_ = stages_.size();
    if (stages_.empty()) add(false);  // T = 1 has no stage, but A needs a place
  }

  void raise(std::size_t k) {
    const Stage& last = stages_[k - 1];
    algebra_.multiply(stages_[k].power, last.power, last.doubles ? last.power : stages_[0].power);
  }

  const Square& own_factor(const Stage& stage) const {
    return stage.doubles || weighted_ ? stage.own_factor : stage.transposed;
  }

  // (∂f/∂P)ᵀ. A later stage's is needed only by the stage before it, so two places serve them all.
  Square& adjoint(std::size_t k) { return adjoints_[k == 0 ? 2 : k % 2]; }

  static bool negligible(const Square& power) { return power.squaredNorm() < 1e-40; }

  A algebra_;
  bool infinite_;
  bool weighted_;
  Square weight_, own_, cross_, scratch_;
  std::array<Square, 3> adjoints_;
  std::vector<Stage> stages_;
  std::size_t count_ = 0;
  std::size_t used_ = 0;
};

}  // namespace koopset
