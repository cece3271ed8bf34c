#include "linalg/schur.hpp"

#include <algorithm>
#include <cmath>
#include <limits>

#include "linalg/entries.hpp"
#include "runtime/parallel.hpp"

namespace koopset {
namespace {

double magnitude(const auto& x) { return std::abs(static_cast<double>(x)); }

template <class Scalar>
constexpr double kEpsilon{std::numeric_limits<Scalar>::epsilon()};

}  // namespace

template <class Scalar>
Schur<Scalar>::Schur(Index size) : t_(size, size), basis_(size, size), vector_(size), sums_(size) {}

template <class Scalar>
bool Schur<Scalar>::compute(const MatrixOf<Scalar>& m, bool with_basis) {
  const Index size = m.rows();
  double norm = 0;
  for (Index k = 0; k < m.size(); ++k) norm += magnitude(t_.data()[k] = m.data()[k]);
  if (!std::isfinite(norm)) return false;
  with_basis_ = with_basis;
  if (with_basis) {
    assign_zero(basis_);
    add_to_diagonal(basis_, 1);
  }
  reduce_to_hessenberg();
  constexpr int kMostRounds = 300;  // for one block; a defective cluster takes many
  int round = 0;
  for (Index last = size - 1; last > 0;) {
    checkpoint();
    const Index first = split_above(last, norm * kEpsilon<Scalar> * kEpsilon<Scalar>);
    if (last - first < 2) {
      last = first - 1;
      round = 0;
    } else {
      if (++round > kMostRounds) return false;
      sweep(first, last, round);
    }
  }
  return true;
}

template <class Scalar>
auto Schur<Scalar>::block(Index k, Scalar scale) const -> Block {
  const auto t = [&](Index i, Index j) { return t_(k + i, k + j) * scale; };
  if (k + 1 == t_.rows() || t_(k + 1, k) == Scalar(0)) {
    return {1, t(0, 0), 0, {static_cast<double>(t(0, 0)), 0}};
  }
  Block block{2, t(0, 0) + t(1, 1), t(0, 0) * t(1, 1) - t(0, 1) * t(1, 0), {}};
  const Scalar gap = (t(0, 0) - t(1, 1)) * 0.5;
  const auto discriminant = static_cast<double>(gap * gap + t(0, 1) * t(1, 0));
  const double mean = static_cast<double>(block.trace) / 2;
  const double root = std::sqrt(std::abs(discriminant));
  if (discriminant <= 0) {
    block.eigenvalues = {{{mean, root}, {mean, -root}}};
  } else {
    const double larger = mean + std::copysign(root, mean);
    block.eigenvalues = {larger, static_cast<double>(block.determinant) / larger};
  }
  return block;
}

template <class Scalar>
void Schur<Scalar>::reduce_to_hessenberg() {
  const Index size = t_.rows();
  for (Index k = 0; k + 2 < size; ++k) {
    checkpoint();
    for (Index i = k + 1; i < size; ++i) vector_[i - k - 1] = t_(i, k);
    reflect<0>(k + 1, size - k - 1, {0, size, k, size});
    for (Index i = k + 2; i < size; ++i) t_(i, k) = 0;
  }
}

// The first row of the unreduced block that ends at `last`.
template <class Scalar>
Index Schur<Scalar>::split_above(Index last, double floor) {
  for (Index k = last; k > 0; --k) {
    const double neighbours = magnitude(t_(k - 1, k - 1)) + magnitude(t_(k, k));
    if (magnitude(t_(k, k - 1)) <= std::max(kEpsilon<Scalar> * neighbours, floor)) {
      t_(k, k - 1) = 0;
      return k;
    }
  }
  return 0;
}

// One implicit QR step, whose two shifts are the eigenvalues of [[a, b], [c, d]].
template <class Scalar>
void Schur<Scalar>::sweep(Index first, Index last, int round) {
  Scalar a = t_(last - 1, last - 1);
  Scalar d = t_(last, last);
  Scalar bc = t_(last - 1, last) * t_(last, last - 1);
  if (round % 10 == 0) {  // the usual shifts can cycle, as they do on a permutation
    const double spread = magnitude(t_(last, last - 1)) + magnitude(t_(last - 1, last - 2));
    a = d += 0.75 * spread;
    bc = -0.4375 * spread * spread;
  }
  const Scalar corner = t_(first, first);
  vector_[0] = ((a - corner) * (d - corner) - bc) / t_(first + 1, first) + t_(first, first + 1);
  vector_[1] = (t_(first + 1, first + 1) - corner) - (a - corner) - (d - corner);
  vector_[2] = t_(first + 2, first + 1);
  for (Index k = first; k < last; ++k) {
    const Index length = std::min<Index>(3, last - k + 1);
    for (Index i = 0; k > first && i < length; ++i) vector_[i] = t_(k + i, k - 1);
    const Window window{with_basis_ ? 0 : first, std::min(k + 3, last) + 1, std::max(first, k - 1),
                        with_basis_ ? t_.rows() : last + 1};
    length == 3 ? reflect<3>(k, length, window) : reflect<0>(k, length, window);
    for (Index i = 1; k > first && i < length; ++i) t_(k + i, k - 1) = 0;
  }
}

// Applies, on both sides and from row and column `at` on, the Householder reflection that turns
// `vector_` onto its first axis. A Length of 0 stands for any.
template <class Scalar>
template <int Length>
void Schur<Scalar>::reflect(Index at, Index length, const Window& window) {
  using std::sqrt;
  if constexpr (Length > 0) length = Length;
  Scalar* __restrict v = vector_.data();
  double tail = 0;
  for (Index i = 1; i < length; ++i) tail += magnitude(v[i]);
  if (!std::isnormal(tail)) return;
  const Scalar unit = 1 / (tail + magnitude(v[0]));
  for (Index i = 0; i < length; ++i) v[i] *= unit;
  const Scalar norm = v[0] < Scalar(0) ? -sqrt(dot(v, v, length)) : sqrt(dot(v, v, length));
  v[0] += norm;
  const Scalar weight = 1 / (norm * v[0]);

  const auto turn_rows = [&](MatrixOf<Scalar>& m, Index first, Index end) {
    Scalar* __restrict sums = sums_.data();
    for (Index j = first; j < end; ++j) sums[j] = v[0] * m(at, j);
    for (Index i = 1; i < length; ++i) {
      for (Index j = first; j < end; ++j) sums[j] += v[i] * m(at + i, j);
    }
    for (Index i = 0; i < length; ++i) {
      const Scalar factor = weight * v[i];
      for (Index j = first; j < end; ++j) m(at + i, j) -= factor * sums[j];
    }
  };
  turn_rows(t_, window.first_column, window.end_column);
  if (with_basis_) turn_rows(basis_, 0, t_.rows());
  for (Index i = window.first_row; i < window.end_row; ++i) {
    Scalar* row = &t_(i, at);
    const Scalar factor = weight * dot(row, v, length);
    for (Index j = 0; j < length; ++j) row[j] -= factor * v[j];
  }
}

template class Schur<double>;
template class Schur<DoubleDouble>;

}  // namespace koopset
