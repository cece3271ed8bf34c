// Leapfrog paths in a shell for several chains at once, one in each lane of the registers.
#pragma once

#include <memory>
#include <vector>

#include "chains/problem.hpp"
#include "targets/potential.hpp"

namespace koopset {

class LanePaths {
 public:
  // The kernel must have lanes.
  LanePaths(const Kernel& kernel, const MassMatrix& mass);

  // The state's gradient must be current.
  void load(int lane, const State& state, double scale, const Shell& shell, double step);
  void store(int lane, State& state) const;  // all but the potential

  void advance(int steps);

  // Writes ∂(logit d)/∂ξ, and returns logit d. The other lanes keep their paths.
  double measure(int lane, const Vector& position, double scale, Vector& gradient);

 private:
  void find_force(std::vector<Pack>& gradient);

  std::unique_ptr<LaneWorkspace> kernel_;
  Matrix factor_;  // Wᵀ
  std::vector<Pack> position_, momentum_, gradient_, spare_, change_, by_change_;
  Pack scale_{}, center_{}, stiffness_{}, half_step_{}, cosine_{}, sine_{};
  Pack logit_{}, logit_slope_{};  // at the position
};

}  // namespace koopset
