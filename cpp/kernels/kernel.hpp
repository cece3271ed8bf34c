// What every kernel offers. Points are flat arrays: an operator's entries, or a trajectory's.
#pragma once

#include <algorithm>
#include <array>
#include <atomic>
#include <cmath>
#include <cstdint>
#include <memory>
#include <utility>

#include "linalg/tile.hpp"
#include "linalg/types.hpp"

namespace koopset {

// A distance as computed. d² and cos² sum to 1, but each keeps its own digits when it is small.
struct DistanceEstimate {
  double squared = kNaN;
  double cosine_squared = kNaN;
  double error = kNaN;  // estimated rounding error of either; NaN after an overflow

  double distance() const { return std::sqrt(squared); }
  double logit() const {
    const double d = distance();
    return std::log(d * (1 + d) / cosine_squared);
  }
  // ∂(logit d)/∂(d²)
  double logit_slope() const { return (1 + distance()) / (2 * squared * cosine_squared); }

  // The distance under the product of two kernels.
  DistanceEstimate times(const DistanceEstimate& other) const {
    return {std::min(squared + cosine_squared * other.squared, 1.0),
            cosine_squared * other.cosine_squared,
            std::isfinite(error + other.error)
                ? error * (other.cosine_squared + other.error) + other.error * cosine_squared
                : error + other.error};
  }
};

struct Similarity {
  double value;
  double error;
};

// Compares points with one nominal. It owns a workspace, so each thread makes its own.
class KernelWorkspace {
 public:
  virtual ~KernelWorkspace() = default;
  // Writes ∂(d²)/∂x, which is smooth at d = 0, unless `gradient` is null.
  virtual DistanceEstimate distance(const double* x, double* gradient) = 0;
  virtual Similarity similarity(const double* x) = 0;
};

// The same for a register of points at once. A lane's bits never depend on the other lanes.
class LaneWorkspace {
 public:
  struct Distances {
    Pack squared, cosine_squared;
  };

  virtual ~LaneWorkspace() = default;
  // `change` is x less the nominal.
  virtual void distance(const Pack* change, Pack* gradient, Distances& found) = 0;
};

enum class Precision : std::uint8_t { kDouble, kExtended };

// A kernel's settings together with a nominal. Immutable, and shared between threads.
class Kernel {
 public:
  explicit Kernel(Vector nominal) : nominal_(std::move(nominal)) {}
  virtual ~Kernel();
  virtual std::unique_ptr<KernelWorkspace> workspace(Precision precision) const = 0;
  const Vector& nominal() const { return nominal_; }

  // Quicker ways to steer a path, or null where there is none. They vouch for no digits, so
  // whatever they lead to is measured again.
  virtual std::unique_ptr<KernelWorkspace> single_precision() const { return nullptr; }
  virtual std::unique_ptr<LaneWorkspace> lanes() const { return nullptr; }

  // A workspace in double precision. It holds the nominal's own sums, so one that has been given
  // back saves their cost.
  std::unique_ptr<KernelWorkspace> borrow() const;
  void give_back(std::unique_ptr<KernelWorkspace> workspace) const noexcept;

 private:
  Vector nominal_;
  mutable std::array<std::atomic<KernelWorkspace*>, 8> idle_{};  // no lock for a fork to inherit
};

}  // namespace koopset
