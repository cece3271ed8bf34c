#include "kernels/iterated_sum.hpp"

#include <algorithm>
#include <bit>

namespace koopset {

SumPlan::SumPlan(const Horizons& horizons) : infinite(horizons.back() == kInfiniteHorizon) {
  Horizons terms{1};  // before each stage
  const auto add = [&](std::size_t addend) {
    addends.push_back(addend);
    long_from += terms.back() < kLong ? 1 : 0;
    terms.push_back(terms.back() + terms[addend]);
  };
  // Binary digits lead to the first horizon, since appending a term is the cheapest stage.
  const auto first = static_cast<std::uint64_t>(horizons.front());
  for (int bit = static_cast<int>(std::bit_width(first)) - 2; bit >= 0; --bit) {
    add(addends.size());
    if ((first >> bit) % 2 == 1) add(0);
  }
  for (const std::int64_t horizon : horizons) {
    while (terms.back() < horizon) {
      std::size_t addend = addends.size();
      while (horizon != kInfiniteHorizon && terms.back() + terms[addend] > horizon) --addend;
      add(addend);
    }
    kept.insert(kept.begin(), addends.size());
  }
  for (std::size_t k = 0; k < addends.size(); ++k) {
    if (0 < addends[k] && addends[k] < k) kept.push_back(addends[k]);
  }
}

}  // namespace koopset
