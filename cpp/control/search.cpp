#include "control/search.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "targets/factorizations.hpp"

namespace koopset::design {
namespace {

constexpr double kSufficient = 1e-4;  // Armijo's share of the predicted decrease
constexpr double kBacktrack = 0.3;
constexpr double kRegrowth = 4;  // of the step's length, after a short one
constexpr int kMostBacktracks = 12;
constexpr int kPatience = 5;              // steps over which progress is measured
constexpr double kLeastCurvature = 1e-6;  // of the mean, for an entry that no cost depends on
constexpr double kOvershoot = 0.02;       // of a loop's instability, added to its margin
constexpr Index kMostGrowth = 3;          // of the sample, to hold the plants that are lost
constexpr int kIdleRounds = 2;
constexpr double kProgress = 0.99;  // of the loss or the discounts, that a round must get below

double median_of(Vector values) {
  double* middle = values.data() + (values.size() / 2);
  std::nth_element(values.data(), middle, values.data() + values.size());
  return *middle;
}

// The inverse of a Hessian RᵀR, after the BFGS updates for the steps so far.
class InverseHessian {
 public:
  explicit InverseHessian(Matrix root) : root_(std::move(root)) {}

  void update(const Vector& step, const Vector& change) {
    const double curvature = step.dot(change);
    if (curvature > 0) pairs_.push_back({step, change, curvature});
  }

  // Nocedal's two loops.
  Vector times(Vector x) {
    for (std::size_t k = pairs_.size(); k-- > 0;) {
      Pair& pair = pairs_[k];
      pair.share = pair.step.dot(x) / pair.curvature;
      x -= pair.share * pair.change;
    }
    const Index size = x.size();
    for (Index i = 0; i < size; ++i) {
      x[i] /= root_(i, i);
      for (Index j = i + 1; j < size; ++j) x[j] -= x[i] * root_(i, j);
    }
    for (Index i = size; i-- > 0;) {
      for (Index j = i + 1; j < size; ++j) x[i] -= x[j] * root_(i, j);
      x[i] /= root_(i, i);
    }
    for (const Pair& pair : pairs_) {
      x += (pair.share - (pair.change.dot(x) / pair.curvature)) * pair.step;
    }
    return x;
  }

 private:
  struct Pair {
    Vector step, change;
    double curvature, share = 0;
  };

  Matrix root_;
  std::vector<Pair> pairs_;
};

using Sample = std::vector<Scenario>;

struct Candidate {
  Matrix gain;
  Vector costs;  // on every plant
  bool converged = false;
};

class GainSearch {
 public:
  GainSearch(const Loops& loops, const SearchSettings& settings, const Share& share)
      : loops_(loops), settings_(settings), share_(share), all_(loops.all()) {}

  Matrix run(const std::vector<Matrix>& starts) {
    Candidate best = best_start(starts);
    // The lost plants can pull the gain into a worse valley, so the one without them is kept.
    Candidate latest = descend(best.gain, sample_at(best), settings_.steps);
    if (loss(latest) < loss(best)) best = latest;
    double least_excess = kInfinity;
    for (int round = 0, idle = 0; round < settings_.rounds && idle < kIdleRounds; ++round) {
      note_median(best);
      Sample sample = sample_at(latest);
      const double excess = discount(sample, latest);
      latest = descend(latest.gain, sample, settings_.steps);
      const bool gained = loss(latest) < kProgress * loss(best);
      idle = gained || (excess > 0 && excess < kProgress * least_excess) ? 0 : idle + 1;
      least_excess = std::min(least_excess, excess);
      if (loss(latest) < loss(best)) best = latest;
      if (excess == 0 && latest.converged && sample.size() == all_.size()) break;
    }
    // The plants that could not be brought back have had their say.
    if (!latest.costs.allFinite()) {
      latest = descend(latest.gain, sample_at(latest), settings_.steps);
      if (loss(latest) < loss(best)) return latest.gain;
    }
    return best.gain;
  }

 private:
  void note_median(const Candidate& at) {
    least_median_ = std::min(least_median_, median_of(at.costs));
    cap_ = settings_.cap * (least_median_ < kInfinity ? least_median_ : 1);
  }

  Candidate best_start(const std::vector<Matrix>& starts) {
    std::vector<Candidate> trials;
    for (const Matrix& start : starts) {
      trials.push_back(priced(start, false));
      note_median(trials.back());
    }
    Candidate best = trials.front();
    for (Candidate& trial : trials) {
      if (loss(trial) < loss(best)) best = trial;
      if (settings_.trial_steps == 0) continue;
      trial = descend(trial.gain, sample_at(trial), settings_.trial_steps);
      if (loss(trial) < loss(best)) best = trial;
    }
    return best;
  }

  // Half of it is the costliest plants, and the rest is evenly spaced among the others.
  Sample sample_at(const Candidate& at) const {
    const Index count = loops_.count();
    const Index lost = (at.costs.array() == kInfinity).count();
    const Index size =
        std::clamp<Index>(2 * lost, settings_.sample, kMostGrowth * settings_.sample);
    if (count <= size) return all_;
    std::vector<std::pair<double, Index>> ranked(count);
    for (Index k = 0; k < count; ++k) ranked[k] = {-at.costs[k], k};
    std::ranges::sort(ranked);
    const Index costliest = size / 2;
    const Index others = size - costliest;
    const double spacing = static_cast<double>(count - costliest) / static_cast<double>(others);
    Sample sample;
    for (Index k = 0; k < costliest; ++k) sample.push_back({ranked[k].second});
    for (Index k = 0; k < others; ++k) {
      const Index rank = costliest + ((2 * k + 1) * (count - costliest) / (2 * others));
      sample.push_back({ranked[rank].second, 1, spacing});
    }
    return sample;
  }

  // Makes each unstable loop just stable. Returns the sum of what that takes.
  double discount(Sample& sample, const Candidate& at) const {
    double excess = 0;
    for (Scenario& scenario : sample) {
      if (at.costs[scenario.plant] < kInfinity) continue;
      checkpoint();
      const double radius = std::max(loops_.spectral_radius(scenario.plant, at.gain), 1.0);
      scenario.discount = 1 / (radius * (1 + settings_.margin + (kOvershoot * (radius - 1))));
      excess += scenario.weight * (1 - scenario.discount);
    }
    return excess;
  }

  LoopCosts evaluate(const Matrix& gain, const Sample& sample, Wanted wanted) const {
    return loops_.evaluate(gain, sample, wanted, share_);
  }

  Candidate priced(const Matrix& gain, bool converged) const {
    return {gain, evaluate(gain, all_, Wanted::kCost).costs, converged};
  }

  double loss(const Vector& costs, const Sample& sample) const {
    double sum = 0;
    for (Index k = 0; k < costs.size(); ++k) sum += sample[k].weight / (1 + (cap_ / costs[k]));
    return sum;
  }
  double loss(const Candidate& at) const { return loss(at.costs, all_); }

  // ∂loss/∂J.
  double pull(double cost, const Scenario& scenario) const {
    return scenario.weight * cap_ / (cost + cap_) / (cost + cap_);
  }

  Vector gradient(const LoopCosts& at, const Sample& sample) const {
    Vector sum = Vector::Zero(at.gradients.cols());
    for (Index k = 0; k < at.costs.size(); ++k) {
      sum += pull(at.costs[k], sample[k]) * at.gradients.row(k).transpose();
    }
    return sum;
  }

  // Each plant gives 2 price ⊗ signal, and 2 g gᵀ / J, which is the curvature of a cost that grows
  // like one over the distance to instability. Only the upper triangle is filled.
  Matrix hessian(const LoopCosts& at, const Sample& sample, Index rows, Index columns) const {
    Matrix sum = Matrix::Zero(rows * columns, rows * columns);
    for (Index k = 0; k < at.costs.size(); ++k) {
      if (!(at.costs[k] > 0 && at.costs[k] < kInfinity)) continue;
      const double scale = 2 * pull(at.costs[k], sample[k]);
      for (Index i = 0; i < sum.rows(); ++i) {
        const double slope = scale * at.gradients(k, i) / at.costs[k];
        const double* signal = &at.signals(k, i % columns * columns);
        for (Index block = i / columns; block < rows; ++block) {
          const double price = scale * at.prices(k, (i / columns * rows) + block);
          const double* slopes = &at.gradients(k, block * columns);
          double* to = &sum(i, block * columns);
          for (Index j = 0; j < columns; ++j) to[j] += (price * signal[j]) + (slope * slopes[j]);
        }
      }
    }
    const double least = kLeastCurvature * sum.diagonal().mean();
    for (Index i = 0; i < sum.rows(); ++i) sum(i, i) += settings_.damping * (sum(i, i) + least);
    return sum;
  }

  Candidate descend(Matrix gain, const Sample& sample, int steps) const {
    LoopCosts at = evaluate(gain, sample, Wanted::kHessian);
    auto root = cholesky(hessian(at, sample, gain.rows(), gain.cols()));
    if (!root) return priced(gain, true);  // no plant is stable
    InverseHessian inverse(std::move(*root));
    Vector slope = gradient(at, sample);
    std::vector<double> losses{loss(at.costs, sample)};
    double length = 1;
    for (int step = 1; step <= steps; ++step) {
      const Vector direction = -inverse.times(slope);
      const double value = losses.back();
      const double decrease = -slope.dot(direction);
      length = std::min({1.0, kRegrowth * length, value / (2 * decrease)});
      for (int tries = 0;; ++tries, length *= kBacktrack) {
        if (tries == kMostBacktracks || !(decrease > 0)) return priced(gain, true);
        Matrix moved = gain;
        Vector::MapType(moved.data(), moved.size()) += length * direction;
        LoopCosts there = evaluate(moved, sample, Wanted::kGradient);
        if (loss(there.costs, sample) <= value - (kSufficient * length * decrease)) {
          gain = std::move(moved);
          at = std::move(there);
          break;
        }
      }
      const Vector next = gradient(at, sample);
      inverse.update(length * direction, next - slope);
      slope = next;
      losses.push_back(loss(at.costs, sample));
      if (step >= kPatience &&
          losses[step - kPatience] - losses.back() < kPatience * settings_.tolerance * value) {
        return priced(gain, true);
      }
    }
    return priced(gain, false);
  }

  const Loops& loops_;
  const SearchSettings& settings_;
  const Share& share_;
  Sample all_;
  double least_median_ = kInfinity;
  double cap_ = 1;
};

}  // namespace

Matrix robust_gain(const Loops& loops, const std::vector<Matrix>& starts,
                   const SearchSettings& settings, const ThreadPool& pool) {
  Matrix gain;
  Crew::run(pool,
            [&](const Share& share) { gain = GainSearch(loops, settings, share).run(starts); });
  return gain;
}

}  // namespace koopset::design
