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

// For one block of scenarios, the sum of a's terms times b's.
inline Pack dot_terms(const Layout& layout, const Pack* a, const Pack* b) {
  Pack sum{};
  for (Index t = 0; t <= layout.horizon; ++t) {
    const Index at = layout.signals_at(t), end = at + layout.signals(t);
    for (Index k = at + layout.bounded; k < end; ++k) sum += a[k] * b[k];
  }
  return sum;
}

// Sets `signals` to every scenario's response to v.
void simulate(const Layout& layout, const Lanes& slopes, const Vector& v, Lanes& signals);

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

  void apply(const Vector& v, Lanes& signals) const;  // as `simulate`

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
