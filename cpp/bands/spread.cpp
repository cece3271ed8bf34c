#include "bands/spread.hpp"

#include <algorithm>
#include <cmath>
#include <limits>

namespace koopset {

void Spread::run(double* out, const ThreadPool& pool) const {
  constexpr Index kPoints = 512;  // whose sums stay in the first cache
  constexpr double kBeyond = std::numeric_limits<double>::infinity();
  const Index points = runs.cols();
  const auto reduce = [&](Index block) {
    const Index first = block * kPoints;
    const Index count = std::min(kPoints, points - first);
    const double* __restrict center = nominal + first;
    const double* __restrict limit = cap + first;
    double* __restrict mean = out + first;
    double* __restrict least = mean + points;
    double* __restrict most = least + points;
    std::fill_n(mean, count, 0.0);
    std::fill_n(least, count, kBeyond);
    std::fill_n(most, count, -kBeyond);
    const double weight = 1 / static_cast<double>(runs.rows());
    for (Index model = 0; model < runs.rows(); ++model) {
      const double* __restrict values = runs.data() + model * points + first;
      for (Index k = 0; k < count; ++k) {
        const double gap = std::abs(values[k] - center[k]);
        const double bound = limit[k];
        mean[k] += weight * std::sqrt(gap < bound ? gap : bound);
      }
      for (Index k = 0; k < count; ++k) {
        const double value = values[k];
        const double low = std::isnan(value) ? -kBeyond : value;
        const double high = std::isnan(value) ? kBeyond : value;
        least[k] = std::min(least[k], low);
        most[k] = std::max(most[k], high);
      }
    }
  };
  pool.run((points + kPoints - 1) / kPoints, [&]() -> Task { return reduce; });
}

}  // namespace koopset
