#include "chains/mixing.hpp"

#include <algorithm>
#include <cmath>
#include <vector>

#include "linalg/entries.hpp"
#include "runtime/parallel.hpp"

namespace koopset {
namespace {

struct RankedDraw {
  double value;
  Index place;
};

// The normal scores of sorted draws, ties averaged, with a half-chain in each row.
class HalfChains {
 public:
  HalfChains(const std::vector<RankedDraw>& sorted, Index chains, Index groups,
             const Vector& scores)
      : z_(2 * chains, std::ssize(sorted) / (2 * chains)) {
    for (Index first = 0, end = 0; first < z_.size(); first = end) {
      end = first + 1;
      while (end < z_.size() && sorted[end].value == sorted[first].value) ++end;
      for (Index k = first; k < end; ++k) z_.data()[sorted[k].place] = scores[first + end - 1];
    }
    double between = 0;
    for (Index group = 0, first = 0; group < groups; ++group) {
      const Index rows = 2 * (chains / groups + (group < chains % groups ? 1 : 0));
      const double center = z_.middleRows(first, rows).mean();
      for (const Index end = first + rows; first < end; ++first) {
        const double mean = z_.row(first).mean();
        z_.row(first).array() -= mean;
        between += (mean - center) * (mean - center) / static_cast<double>(z_.rows() - groups);
      }
    }
    const double biased = covariance(0);
    const auto half = static_cast<double>(z_.cols());
    within_ = std::max(biased * half / (half - 1), 1e-12);
    total_ = std::max(biased + between, 1e-12);
  }

  double r_hat() const { return std::sqrt(total_ / within_); }

  // Geyer's rule: sums of adjacent lags are positive and fall, until they are noise. Far out they
  // change slowly, and one stands for several, which bounds the cost of a chain that hardly moves.
  double ess() const {
    double time = -1;
    double pair = kInfinity;
    for (Index lag = 0, pairs = 1; lag + 1 < z_.cols() && pair > 0; lag += 2 * pairs) {
      checkpoint();
      pairs = std::min(1 + lag / 128, (z_.cols() - lag) / 2);
      pair = std::clamp(correlation(lag) + correlation(lag + 1), 0.0, pair);
      time += 2 * pair * static_cast<double>(pairs);
    }
    const auto count = static_cast<double>(z_.size());
    return count / std::max(time, 1 / std::log10(count + 10));
  }

 private:
  double covariance(Index lag) const {
    double sum = 0;
    for (Index i = 0; i < z_.rows(); ++i) sum += dot(&z_(i, 0), &z_(i, lag), z_.cols() - lag);
    return sum / static_cast<double>(z_.size());
  }

  double correlation(Index lag) const {
    return lag == 0 ? 1 : 1 - (within_ - covariance(lag)) / total_;
  }

  Matrix z_;
  double within_, total_;
};

double lag_one(const Matrix::ConstMapType& draws) {
  double sum = 0;
  Vector chain(draws.cols());
  for (Index i = 0; i < draws.rows(); ++i) {
    chain = draws.row(i).array() - draws(i, 0);
    chain.array() -= chain.mean();
    const double variance = chain.squaredNorm();
    sum += variance > 0 ? dot(&chain[0], &chain[1], chain.size() - 1) / variance : 1;
  }
  return sum / static_cast<double>(draws.rows());
}

}  // namespace

Mixing measure_mixing(const Matrix::ConstMapType& draws, Index groups, const Vector& scores) {
  const Index half = draws.cols() / 2;
  std::vector<RankedDraw> ranked;
  for (Index i = 0; i < draws.rows(); ++i) {
    for (Index k = 0; k < 2 * half; ++k) {
      ranked.push_back({draws(i, k < half ? k : k + draws.cols() % 2), std::ssize(ranked)});
    }
  }
  const auto by_value = [](const RankedDraw& a, const RankedDraw& b) { return a.value < b.value; };
  std::ranges::sort(ranked, by_value);
  const HalfChains bulk(ranked, draws.rows(), groups, scores);

  const auto middle = ranked.begin() + std::ssize(ranked) / 2;
  const double median = (middle[-1].value + middle[0].value) / 2;
  for (RankedDraw& draw : ranked) draw.value = std::abs(draw.value - median);
  std::reverse(ranked.begin(), middle);
  std::vector<RankedDraw> folded(ranked.size());
  std::merge(ranked.begin(), middle, middle, ranked.end(), folded.begin(), by_value);
  const HalfChains tails(folded, draws.rows(), groups, scores);
  return {bulk.r_hat(), tails.r_hat(), bulk.ess(), lag_one(draws)};
}

}  // namespace koopset
