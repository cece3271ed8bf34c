// own = Σ_{t<T} (Aᵗ)ᵀ Q Aᵗ and cross = Σ_{t<T} (Bᵗ)ᵀ Q Aᵗ for a fixed B and several horizons T, in
// O(log T) products.
//
// With P = Aⁿ and R = Bⁿ, a stage goes from n terms to n + k by S += Rᵀ S_k P, where S_k is the sum
// before some stage so far: its own doubles the terms, and the first appends one. The stages pass
// through every horizon. The reverse pass carries transposed adjoints, so that every product is a
// plain row-major one.
#pragma once

#include <algorithm>
#include <array>
#include <optional>
#include <vector>

#include "kernels/koopman.hpp"
#include "kernels/noise.hpp"
#include "linalg/algebra.hpp"

namespace koopset {

// The order of the stages.
struct SumPlan {
  static constexpr std::int64_t kLong = 128;  // terms, from which a sum may end early

  [[gnu::cold]] explicit SumPlan(const Horizons& horizons);

  std::vector<std::size_t> addends;  // for each stage, the one whose sums it adds
  // The stages before which the sums are kept: one for each horizon, longest first, and then those
  // that a later stage adds.
  std::vector<std::size_t> kept;
  std::size_t long_from = 0;  // the first stage at which the powers may have died out
  bool infinite;
};

template <Algebra A>
class IteratedSum {
 public:
  using Square = typename A::Square;

  struct Sums {
    Square own, cross;
    Square by_own, by_cross;  // 2 (∂f/∂own)ᵀ and (∂f/∂cross)ᵀ
    Square by_power;
  };

  // An absent `weight` is Q = 1.
  [[gnu::cold]] IteratedSum(const A& algebra, const Square& nominal,
                            const std::optional<Square>& weight, const Horizons& horizons)
      : algebra_(algebra),
        plan_(horizons),
        horizons_(horizons.size()),
        weighted_(weight.has_value()),
        scratch_(algebra.zero()),
        weight_(weight.value_or(scratch_)),
        adjoints_{scratch_, scratch_, scratch_},
        sums_(plan_.kept.size(), {scratch_, scratch_, scratch_, scratch_, scratch_}),
        // T = 1 has no stage, but A needs a place.
        stages_(std::max<std::size_t>(1, plan_.addends.size()),
                {scratch_, scratch_, scratch_, scratch_, scratch_}) {
    if (!weighted_) add_to_diagonal(weight_, 1);
    stages_[0].power = nominal;
    for (std::size_t k = 0; k < plan_.addends.size(); ++k) {
      Stage& stage = stages_[k];
      stage.addend = plan_.addends[k];
      if (k > 0) raise(k);
      algebra_.transpose(stage.nominal, stage.power);
      grows_ =
          grows_ || grows_far(static_cast<double>(dot(stage.power, stage.power)), nominal.rows());
      stage.may_stop = k >= plan_.long_from && negligible(stage.power);
      if (stage.addend == 0) algebra_.multiply(stage.cross_factor, stage.nominal, weight_);
      for (std::size_t place = horizons_; place < sums_.size(); ++place) {
        if (stage.addend < k && plan_.kept[place] == stage.addend) stage.place = place;
      }
    }
  }

  bool grows() const { return grows_; }  // the nominal's powers
  Square& argument() { return stages_[0].power; }
  Sums& at(std::size_t horizon) { return sums_[horizon]; }  // the longest first

  // Sums for the A in argument(). False if an infinite sum does not converge.
  bool forward() {
    Sums& running = sums_[0];
    running.own = weight_;
    running.cross = weight_;
    const auto keep = [&](Sums& sums) {
      sums.own = running.own;
      sums.cross = running.cross;
    };
    const std::size_t count = plan_.addends.size();
    for (used_ = 0; used_ < count; ++used_) {
      Stage& stage = stages_[used_];
      if (used_ > 0) raise(used_);
      if (stage.may_stop && negligible(stage.power)) break;
      each_kept(used_, used_, keep);
      algebra_.transpose(stage.transposed, stage.power);
      if (stage.addend > 0) {
        algebra_.multiply(stage.own_factor, stage.transposed, sums_[stage.place].own);
        algebra_.multiply(stage.cross_factor, stage.nominal, sums_[stage.place].cross);
      } else if (weighted_) {
        algebra_.multiply(stage.own_factor, stage.transposed, weight_);
      }
      algebra_.symmetric_multiply_add(running.own, own_factor(stage), stage.power);
      algebra_.multiply_add(running.cross, stage.cross_factor, stage.power);
    }
    each_kept(used_, count, keep);
    return used_ < count || !plan_.infinite;
  }

  // (∂f/∂A)ᵀ, from each horizon's by_own and by_cross, which it overwrites. Follows forward().
  Square& backward() {
    Square& by_own = sums_[0].by_own;
    Square& by_cross = sums_[0].by_cross;
    const auto collect = [&](const Sums& sums) {
      add_scaled(by_own, 1, sums.by_own);
      add_scaled(by_cross, 1, sums.by_cross);
    };
    for (std::size_t place = horizons_; place < sums_.size(); ++place) {
      for (Square Sums::* adjoint : {&Sums::by_own, &Sums::by_cross, &Sums::by_power}) {
        assign_zero(sums_[place].*adjoint);
      }
    }
    each_kept(used_, plan_.addends.size(), collect);
    Square& total = adjoint(0);
    assign_zero(total);
    for (std::size_t k = used_; k-- > 0;) {
      Stage& stage = stages_[k];
      Sums& added = sums_[stage.place];
      if (k > 0) {
        algebra_.multiply(adjoint(k), by_own, own_factor(stage));
      } else {
        algebra_.multiply_add(total, by_own, own_factor(stage));
      }
      algebra_.multiply_add(adjoint(k), by_cross, stage.cross_factor);
      if (k + 1 < used_) {
        algebra_.multiply_add(adjoint(k), stages_[stage.addend].power, adjoint(k + 1));
        algebra_.multiply_add(stage.place > 0 ? added.by_power : adjoint(stage.addend),
                              adjoint(k + 1), stage.power);
      }
      if (stage.addend > 0) {
        algebra_.multiply(scratch_, by_own, stage.transposed);
        algebra_.symmetric_multiply_add(added.by_own, stage.power, scratch_);
        algebra_.multiply(scratch_, by_cross, stage.nominal);
        algebra_.multiply_add(added.by_cross, stage.power, scratch_);
      }
      each_kept(k, k, [&](const Sums& sums) {
        collect(sums);
        add_scaled(adjoint(k), 1, sums.by_power);
      });
    }
    return total;
  }

 private:
  struct Stage {
    Square power, transposed;         // P and Pᵀ
    Square nominal;                   // Rᵀ
    Square own_factor, cross_factor;  // what multiplies P in each sum
    std::size_t addend = 0;
    std::size_t place = 0;  // of the addend's sums
    bool may_stop = false;  // R has died out, so the sums are complete once P has too
  };

  // Visits the sums that are kept before these stages, but for the running ones.
  void each_kept(std::size_t first, std::size_t last, const auto& visit) {
    for (std::size_t place = 1; place < plan_.kept.size(); ++place) {
      if (first <= plan_.kept[place] && plan_.kept[place] <= last) visit(sums_[place]);
    }
  }

  void raise(std::size_t k) {
    const Stage& last = stages_[k - 1];
    algebra_.multiply(stages_[k].power, last.power, stages_[last.addend].power);
  }

  const Square& own_factor(const Stage& stage) const {
    return stage.addend > 0 || weighted_ ? stage.own_factor : stage.transposed;
  }

  // (∂f/∂P)ᵀ. A later stage's is needed only by the stage before it, so two places serve them all.
  Square& adjoint(std::size_t k) { return adjoints_[k == 0 ? 2 : k % 2]; }

  static bool negligible(const Square& power) { return dot(power, power) < 1e-40; }

  A algebra_;
  SumPlan plan_;
  std::size_t horizons_;
  bool weighted_;
  Square scratch_, weight_;
  std::array<Square, 3> adjoints_;
  std::vector<Sums> sums_;
  std::vector<Stage> stages_;
  std::size_t used_ = 0;
  bool grows_ = false;
};

}  // namespace koopset
