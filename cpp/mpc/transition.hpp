// Products with [A B], the rows of an inner stage that give the next state.
//
// A small state is what long horizons mostly have, and its products are too short for a loop. So up
// to kDenseOrder, A is dense, and its order is the template's N. Otherwise N is 0. B is always
// dense.
#pragma once

#include <array>

#include "mpc/stages.hpp"

namespace koopset::mpc {

inline constexpr Index kDenseOrder = 5;

template <Index N>
struct Transition {
  explicit Transition(const Layout& layout)
      : first_(layout.inner.first.data()),
        columns_(layout.inner.columns.data()),
        n_(layout.states),
        m_(layout.inputs) {}

  Index order() const { return N > 0 ? N : n_; }

  // Calls visit(i) for each state.
  template <class Visit>
  void each(const Visit& visit) const {
    if constexpr (N > 0) {
#pragma GCC unroll 8
      for (Index i = 0; i < N; ++i) visit(i);
    } else {
      for (Index i = 0; i < n_; ++i) visit(i);
    }
  }

  // Calls visit(entry, column) for row i of A.
  template <class Visit>
  void each_entry(Index i, const Visit& visit) const {
    if constexpr (N > 0) {
      each([&](Index j) { visit(i * (N + m_) + j, j); });
    } else {
      for (Index e = first_[i], end = first_[i + 1] - m_; e < end; ++e) visit(e, columns_[e]);
    }
  }

  // The entry of B in row i and column a.
  Index input(Index i, Index a) const {
    return (N > 0 ? (i + 1) * (N + m_) : first_[i + 1]) - m_ + a;
  }

  // next = [A B] x
  void step(const Pack* stage, const Pack* x, Pack* __restrict next) const {
    each([&](Index i) {
      Pack sum{};
      each_entry(i, [&](Index e, Index j) { sum += stage[e] * x[j]; });
      next[i] = sum;
    });
    for (Index a = 0; a < m_; ++a) {
      each([&](Index i) { next[i] += stage[input(i, a)] * x[order() + a]; });
    }
  }

  // out = p A, for a row p.
  void times_a(const Pack* stage, const Pack* p, Pack* __restrict out) const {
    std::array<Pack, N> small;
    Pack* sums = N > 0 ? small.data() : out;
    each([&](Index j) { sums[j] = Pack{}; });
    each([&](Index i) { each_entry(i, [&](Index e, Index j) { sums[j] += p[i] * stage[e]; }); });
    if constexpr (N > 0) each([&](Index j) { out[j] = sums[j]; });
  }

  // Entry a of p B.
  Pack times_b(const Pack* stage, const Pack* p, Index a) const {
    Pack sum{};
    each([&](Index i) { sum += p[i] * stage[input(i, a)]; });
    return sum;
  }

 private:
  const Index *first_, *columns_;
  Index n_, m_;
};

// Calls `work` with the Transition of this layout.
template <Index N = kDenseOrder, class Work>
void with_order(const Layout& layout, const Work& work) {
  if constexpr (N < 2) {
    work(Transition<0>(layout));
  } else if (layout.states == N) {
    work(Transition<N>(layout));
  } else {
    with_order<N - 1>(layout, work);
  }
}

}  // namespace koopset::mpc
