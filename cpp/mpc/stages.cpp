#include "mpc/stages.hpp"

#include <algorithm>

namespace koopset::mpc {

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

Pulses::Pulses(const Layout& layout, const Lanes& slopes, bool first_only, Watch& watch)
    : layout_(&layout) {
  const Index m = layout.inputs, moves = first_only && !layout.invariant ? m : layout.moves();
  const Index traced = layout.invariant ? m : moves;
  Index length = 0;
  for (Index move = 0; move < moves; ++move) {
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

void Pulses::apply(const Vector& v, Lanes& signals) const {
  const Layout& layout = *layout_;
  const Index end = layout.signals_at(layout.horizon), ending = layout.signals(layout.horizon);
  signals.set_zero();
  for (Index b = 0; b < blocks(); ++b) {
    Pack* __restrict out = signals.block(b);
    for (Index move = 0; move < v.size(); ++move) {
      const Index from = layout.signals_at(move / layout.inputs);
      const Pack *series = inner(b, move), *final = last(b, move);
      const double size = v[move];
      for (Index k = from; k < end; ++k) out[k] += size * series[k - from];
      for (Index k = 0; k < ending; ++k) out[end + k] += size * final[k];
    }
  }
}

}  // namespace koopset::mpc
