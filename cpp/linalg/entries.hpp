// Entry-wise work on matrices of one shape, padding included. These are plain loops because Eigen
// takes seconds to compile the same expressions for each new matrix type.
#pragma once

#include <algorithm>
#include <cmath>
#include <type_traits>

#include "linalg/tile.hpp"
#include "linalg/types.hpp"

namespace koopset {

template <class M>
void assign_scaled(M& out, typename M::Scalar factor, const M& a) {
  for (Index k = 0, size = out.size(); k < size; ++k) out.data()[k] = factor * a.data()[k];
}

template <class M>
void add_scaled(M& out, typename M::Scalar factor, const M& a) {
  for (Index k = 0, size = out.size(); k < size; ++k) out.data()[k] += factor * a.data()[k];
}

template <class M>
void assign_zero(M& out) {
  std::fill_n(out.data(), out.size(), typename M::Scalar(0));
}

template <class Scalar>
Scalar dot(const Scalar* a, const Scalar* b, Index size) {
  Scalar sum = 0;
  Index k = 0;
  if constexpr (std::is_same_v<Scalar, double>) {  // a compiler may not reorder a sum by itself
    const auto pack = [&](const double* x, Index at) -> Pack {
      return reinterpret_cast<const Register<kLanes>::Stored*>(x + k + at)->lanes;
    };
    constexpr Index kStep = Index{2} * kLanes;
    if (size >= kStep) {
      Pack even = {};
      Pack odd = {};
      for (; k + kStep <= size; k += kStep) {
        even += pack(a, 0) * pack(b, 0);
        odd += pack(a, kLanes) * pack(b, kLanes);
      }
      for (int lane = 0; lane < kLanes; ++lane) sum += even[lane] + odd[lane];
    }
  }
  for (Index left = size - k; left > 0; --left, ++k) sum += a[k] * b[k];
  return sum;
}

// tr(AᵀB)
template <class M>
typename M::Scalar dot(const M& a, const M& b) {
  return dot(a.data(), b.data(), a.size());
}

template <class M>
typename M::Scalar trace(const M& a) {
  typename M::Scalar sum = a(0, 0);
  for (Index i = 1; i < a.rows(); ++i) sum += a(i, i);
  return sum;
}

template <class M>
void add_to_diagonal(M& out, typename M::Scalar value) {
  for (Index i = 0; i < out.rows(); ++i) out(i, i) += value;
}

// A power of two that brings the largest entry near 1. It scales without rounding.
template <class M>
double unit_of(const M& a) {
  double largest = 0;
  for (Index k = 0; k < a.size(); ++k) {
    largest = std::max(largest, std::abs(static_cast<double>(a.data()[k])));
  }
  return std::isnormal(largest) ? std::ldexp(1, -std::ilogb(largest)) : 1;
}

}  // namespace koopset
