#include "mpc/stages.hpp"

#include <algorithm>

namespace koopset::mpc {
namespace {

constexpr Index kStagesAtOnce = 4;  // whose sums hide each other's latency

}  // namespace

void simulate(const Layout& layout, const Lanes& slopes, const Vector& v, Lanes& signals) {
  const Index n = layout.states, m = layout.inputs;
  std::vector<Pack> x(n + m), next(n + m);
  for (Index b = 0; b < slopes.blocks(); ++b) {
    std::ranges::fill(x, Pack{});
    for (Index t = 0; t <= layout.horizon; ++t) {
      const Pattern& pattern = layout.pattern(t);
      const Pack* values = slopes.block(b) + layout.slopes_at(t);
      for (Index a = 0; a < m && t < layout.horizon; ++a) x[n + a] = Pack{} + v[t * m + a];
      multiply(pattern, values, 0, n, x.data(), next.data());
      multiply(pattern, values, n, pattern.rows(), x.data(),
               signals.block(b) + layout.signals_at(t));
      std::swap(x, next);
    }
  }
}

Matrix nominal_response(const Layout& layout, const Lanes& slopes, const Vector& v) {
  const Index n = layout.states, m = layout.inputs;
  Matrix states(layout.horizon, n);
  std::vector<Pack> x(n + m), next(n + m);
  for (Index t = 0; t < layout.horizon; ++t) {
    for (Index j = 0; j < n; ++j) states(t, j) = x[j][0];
    for (Index a = 0; a < m; ++a) x[n + a] = Pack{} + v[t * m + a];
    multiply(layout.inner, slopes.block(0) + layout.slopes_at(t), 0, n, x.data(), next.data());
    std::swap(x, next);
  }
  return states;
}

Pulses::Pulses(const Layout& layout, const Lanes& slopes, bool first_only, Watch& watch)
    : layout_(&layout) {
  const Index m = layout.inputs, moves = first_only && !layout.invariant ? m : layout.moves();
  const Index traced = layout.invariant ? m : moves;
  Index length = 0;
  for (Index move = 0; move < moves; ++move) {
    if (move < traced) length += layout.signals_at(kStagesAtOnce - 1);  // of zeros
    inner_.push_back(move < traced ? length : inner_[move % m]);
    if (move < traced) length += layout.signals_at(layout.horizon - move / m);
    last_.push_back(length);
    length += layout.signals(layout.horizon);
  }
  values_ = Lanes(slopes.count(), length);
  for (Index b = 0; b < slopes.blocks(); ++b) {
    for (Index move = 0; move < traced; ++move) trace(slopes.block(b), move, values_.block(b));
    watch.tick();
  }
}

Pulses::Pulses(const Pulses& whole, std::span<const Index> lanes)
    : layout_(whole.layout_),
      inner_(whole.inner_),
      last_(whole.last_),
      values_(whole.values_.select(lanes)),
      growth_(whole.growth_) {}

void Pulses::trace(const Pack* slopes, Index move, Pack* values) {
  const Layout& layout = *layout_;
  const Index n = layout.states, m = layout.inputs, horizon = layout.horizon, first = move / m;
  std::vector<Pack> x(n + m), next(n + m);
  x[n + move % m] += 1;
  Pack early{}, peak{};
  for (Index t = first; t < horizon; ++t) {
    const Pack* stage = slopes + layout.slopes_at(t);
    multiply(layout.inner, stage, 0, n, x.data(), next.data());
    multiply(layout.inner, stage, n, layout.inner.rows(), x.data(),
             values + inner_[move] + layout.signals_at(t - first));
    std::swap(x, next);
    next[n + move % m] = Pack{};
    if (layout.invariant || t == horizon - 1) {  // the move that has come this far by the end
      multiply(layout.last, slopes + layout.slopes_at(horizon), n, layout.last.rows(), x.data(),
               values + last_[move + (horizon - 1 - t) * m]);
    }
    if (first > 0) continue;
    Pack size{};
    for (Index i = 0; i < n; ++i) size += x[i] < 0 ? -x[i] : x[i];
    peak = size <= peak ? peak : size;
    if (t <= n) early = peak;
  }
  for (int lane = 0; lane < kLanes; ++lane) {
    if (!(peak[lane] < kInfinity)) growth_ = kInfinity;
    if (early[lane] > 0) growth_ = std::max(growth_, peak[lane] / early[lane]);
  }
}

void Pulses::apply(const Vector& v, Lanes& signals, const Lanes* base) const {
  const Layout& layout = *layout_;
  const Index m = layout.inputs, stride = layout.signals_at(1), horizon = layout.horizon;
  std::vector<Index> origins(v.size());  // where each move's series would have its stage 0
  for (Index move = 0; move < v.size(); ++move) origins[move] = inner_[move] - move / m * stride;
  for (Index b = 0; b < blocks(); ++b) {
    const Pack *values = values_.block(b), *before = base != nullptr ? base->block(b) : nullptr;
    const auto store = [&, out = signals.block(b)](Index k, const Pack& sum) {
      out[k] = before != nullptr ? before[k] + sum : sum;
    };
    for (Index c = 0; c < stride; ++c) {
      const bool lasts = layout.lasts(c);
      for (Index end = horizon; end > 0; end -= kStagesAtOnce) {
        const Index t = end - kStagesAtOnce, at = t * stride + c;
        Pack sums[kStagesAtOnce] = {};
        for (Index move = lasts ? 0 : std::max<Index>(t, 0) * m; move < end * m; ++move) {
          const Pack* series = values + (origins[move] + at);
#pragma GCC unroll 4
          for (Index k = 0; k < kStagesAtOnce; ++k) sums[k] += v[move] * series[k * stride];
        }
#pragma GCC unroll 4
        for (Index k = 0; k < kStagesAtOnce; ++k) {
          if (t + k >= 0) store(at + k * stride, sums[k]);
        }
      }
    }
    for (Index c = 0; c < layout.signals(horizon); ++c) {
      Pack sum{};
      for (Index move = 0; layout.last.filled(layout.states + c) && move < v.size(); ++move) {
        sum += v[move] * values[last_[move] + c];
      }
      store(horizon * stride + c, sum);
    }
  }
}

}  // namespace koopset::mpc
