// Arrays with a SIMD lane for each scenario, so that one pass serves several scenarios at once.
#pragma once

#include <algorithm>
#include <memory>
#include <span>
#include <vector>

#include "linalg/tile.hpp"

namespace koopset::mpc {

inline double lane_sum(const Pack& pack) {
  double sums[2] = {pack[0], pack[1]};
  for (int lane = 2; lane < kLanes; ++lane) sums[lane % 2] += pack[lane];
  return sums[0] + sums[1];
}

// Leaves a vector's new entries as it finds them.
template <class T>
struct Unset : std::allocator<T> {
  void construct(T* /*entry*/) noexcept {}
};

// `length` numbers for each of `count` scenarios. A block holds those of kLanes scenarios.
class Lanes {
 public:
  Lanes() = default;
  Lanes(Index count, Index length) : Lanes(unset(count, length)) { set_zero(); }

  // For a caller that will write every entry.
  static Lanes unset(Index count, Index length) {
    Lanes made;
    made.count_ = count;
    made.length_ = length;
    made.packs_.resize(made.blocks() * length);
    return made;
  }

  Index count() const { return count_; }
  Index length() const { return length_; }
  Index blocks() const { return (count_ + kLanes - 1) / kLanes; }

  Pack* block(Index b) { return packs_.data() + b * length_; }
  const Pack* block(Index b) const { return packs_.data() + b * length_; }

  // A scenario's numbers lie kLanes apart.
  double& operator()(Index lane, Index k) { return reinterpret_cast<double*>(all())[at(lane, k)]; }
  const double& operator()(Index lane, Index k) const {
    return reinterpret_cast<const double*>(packs_.data())[at(lane, k)];
  }

  Pack* all() { return packs_.data(); }
  void swap(Lanes& same_shape) noexcept { packs_.swap(same_shape.packs_); }
  void set_zero() { std::ranges::fill(packs_, Pack{}); }

  void add(double factor, const Lanes& other) {
    for (std::size_t k = 0; k < packs_.size(); ++k) packs_[k] += factor * other.packs_[k];
  }

  // These scenarios, in this order. The last block's spare lanes are 0.
  Lanes select(std::span<const Index> lanes) const {
    Lanes chosen(std::ssize(lanes), length_);
    for (Index s = 0; s < chosen.count_; ++s) {
      double* to = &chosen(s, 0);
      const double* from = reinterpret_cast<const double*>(packs_.data()) + at(lanes[s], 0);
      for (Index k = 0; k < length_ * kLanes; k += kLanes) to[k] = from[k];
    }
    return chosen;
  }

 private:
  std::size_t at(std::size_t lane, Index k) const {
    return (lane / kLanes * length_ + k) * kLanes + lane % kLanes;
  }

  Index count_ = 0, length_ = 0;
  std::vector<Pack, Unset<Pack>> packs_;
};

}  // namespace koopset::mpc
