// How a change v of the plan changes every scenario, to first order:
//
//     [x⁺; y_t] = M_t [x; v_t]   for t < T,      y_T = M_T x,      from x = 0.
//
// A stage's signals y are those that are bounded, and then the terms whose squares sum to the cost.
// All scenarios and all stages but the last share one sparsity pattern.
#pragma once

#include <vector>

#include "mpc/lanes.hpp"
#include "mpc/watch.hpp"

namespace koopset::mpc {

// Compressed rows.
struct Pattern {
  std::vector<Index> first{0}, columns;

  Index rows() const { return std::ssize(first) - 1; }
  Index size() const { return std::ssize(columns); }
  bool filled(Index row) const { return first[row] < first[row + 1]; }
  void end_row() { first.push_back(size()); }
};

struct Layout {
  Index horizon = 0, states = 0, inputs = 0;
  Index hard = 0, bounded = 0;  // the first signals have hard bounds, and the next soft ones
  Pattern inner, last;          // each begins with a row for each state
  bool invariant = true;        // whether the inner stages share their values too

  Index moves() const { return horizon * inputs; }
  const Pattern& pattern(Index t) const { return t < horizon ? inner : last; }
  Index signals(Index t) const { return pattern(t).rows() - states; }

  // Where stage t begins, among a scenario's signals and among its values of M.
  Index signals_at(Index t) const { return t * (inner.rows() - states); }
  Index slopes_at(Index t) const { return (invariant ? Index{t == horizon} : t) * inner.size(); }

  // Whether this signal of an inner stage depends on the state, and so on earlier moves.
  bool lasts(Index signal) const {
    return inner.filled(states + signal) && inner.columns[inner.first[states + signal]] < states;
  }

  Index all_signals() const { return signals_at(horizon) + signals(horizon); }
  Index all_slopes() const { return slopes_at(horizon) + last.size(); }
};

// Rows `from` to `to` of M times x.
inline void multiply(const Pattern& pattern, const Pack* slopes, Index from, Index to,
                     const Pack* x, Pack* __restrict out) {
  for (Index row = from; row < to; ++row) {
    Pack sum{};
    for (Index e = pattern.first[row]; e < pattern.first[row + 1]; ++e) {
      sum += slopes[e] * x[pattern.columns[e]];
    }
    *out++ = sum;
  }
}

// Adds `factor` times a row of M to `out`.
inline void add_row(const Pattern& pattern, const Pack* slopes, Index row, const Pack& factor,
                    Pack* __restrict out) {
  for (Index e = pattern.first[row]; e < pattern.first[row + 1]; ++e) {
    out[pattern.columns[e]] += factor * slopes[e];
  }
}

// Of `count` entries each. Two sums hide half of the latency.
inline Pack strided_dot(const Pack* a, Index a_stride, const Pack* b, Index b_stride, Index count) {
  Pack even{}, odd{};
  Index k = 0;
  for (; k + 1 < count; k += 2) {
    even += a[k * a_stride] * b[k * b_stride];
    odd += a[(k + 1) * a_stride] * b[(k + 1) * b_stride];
  }
  return k < count ? even + odd + a[k * a_stride] * b[k * b_stride] : even + odd;
}

// For one block of scenarios, the sum of a's terms times b's.
inline Pack dot_terms(const Layout& layout, const Pack* a, const Pack* b) {
  const Index stride = layout.signals_at(1), end = layout.signals_at(layout.horizon);
  Pack total{};
  for (Index term = layout.bounded; term < stride; ++term) {
    total += strided_dot(a + term, stride, b + term, stride, layout.horizon);
  }
  for (Index k = end + layout.bounded; k < layout.all_signals(); ++k) total += a[k] * b[k];
  return total;
}

// Sets `signals` to every scenario's response to v.
void simulate(const Layout& layout, const Lanes& slopes, const Vector& v, Lanes& signals);

// The response of lane 0's state, a row for each inner stage.
Matrix nominal_response(const Layout& layout, const Lanes& slopes, const Vector& v);

// Every scenario's response to a unit of each move. Under invariant stages, all the moves of an
// input share one series.
class Pulses {
 public:
  // With `first_only`, the moves of stage 0 are all that may be asked for.
  Pulses(const Layout& layout, const Lanes& slopes, bool first_only, Watch& watch);
  Pulses(const Pulses& whole, std::span<const Index> lanes);

  Index blocks() const { return values_.blocks(); }

  // The signals of the inner stages from the move's own on, and those of the last stage.
  const Pack* inner(Index block, Index move) const { return values_.block(block) + inner_[move]; }
  const Pack* last(Index block, Index move) const { return values_.block(block) + last_[move]; }

  // As `simulate`, and adds `base` if there is one.
  void apply(const Vector& v, Lanes& signals, const Lanes* base = nullptr) const;

  // The most that the state's response grows after every state has felt the pulse.
  double growth() const { return growth_; }

 private:
  void trace(const Pack* slopes, Index move, Pack* values);

  const Layout* layout_;
  std::vector<Index> inner_, last_;
  Lanes values_;
  double growth_ = 1;
};

}  // namespace koopset::mpc
