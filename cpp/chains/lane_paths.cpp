#include "chains/lane_paths.hpp"

#include <algorithm>
#include <cmath>

#include "runtime/parallel.hpp"

namespace koopset {

LanePaths::LanePaths(const Kernel& kernel, const MassMatrix& mass)
    : kernel_(kernel.lanes()),
      factor_(mass.dimension(), kernel.nominal().size()),
      position_(factor_.rows()),
      momentum_(position_),
      gradient_(position_),
      spare_(position_),
      change_(factor_.cols()),
      by_change_(change_) {
  const Index size = factor_.cols();
  const auto own = mass.clone();
  Vector unit = Vector::Zero(mass.dimension());
  Vector column(size);
  for (Index k = 0; k < unit.size(); unit[k++] = 0) {
    unit[k] = 1;
    own->pushforward(unit, column);
    std::copy_n(column.data(), size, &factor_(k, 0));
  }
}

void LanePaths::load(int lane, const State& state, double scale, const Shell& shell, double step) {
  for (Index k = 0; k < factor_.rows(); ++k) {
    position_[k][lane] = state.position[k];
    momentum_[k][lane] = state.momentum[k];
    gradient_[k][lane] = state.gradient[k];
  }
  const FlowMap flow(Shell::kFlow, step);
  scale_[lane] = scale;
  center_[lane] = shell.center;
  stiffness_[lane] = 1 / (shell.width * shell.width);
  half_step_[lane] = step / 2;
  cosine_[lane] = flow.cosine;
  sine_[lane] = flow.sine;
}

void LanePaths::store(int lane, State& state) const {
  for (Index k = 0; k < factor_.rows(); ++k) {
    state.position[k] = position_[k][lane];
    state.momentum[k] = momentum_[k][lane];
    state.gradient[k] = gradient_[k][lane];
  }
}

void LanePaths::advance(int steps) {
  for (; steps > 0; --steps) {
    checkpoint();
    for (Index k = 0; k < factor_.rows(); ++k) {
      const Pack momentum = momentum_[k] - half_step_ * gradient_[k];
      momentum_[k] = cosine_ * momentum - sine_ * position_[k];
      position_[k] = cosine_ * position_[k] + sine_ * momentum;
    }
    find_force(gradient_);
    const Pack pull = stiffness_ * (logit_ - center_) * logit_slope_;
    for (Index k = 0; k < factor_.rows(); ++k) {
      gradient_[k] *= pull;
      momentum_[k] -= half_step_ * gradient_[k];
    }
  }
}

double LanePaths::measure(int lane, const Vector& position, double scale, Vector& gradient) {
  for (Index k = 0; k < factor_.rows(); ++k) position_[k][lane] = position[k];
  scale_[lane] = scale;
  find_force(spare_);
  for (Index k = 0; k < factor_.rows(); ++k) gradient[k] = logit_slope_[lane] * spare_[k][lane];
  return logit_[lane];
}

// Writes ∂(d²)/∂ξ.
void LanePaths::find_force(std::vector<Pack>& gradient) {
  for (Index j = 0; j < factor_.cols(); ++j) {
    Pack sum = {};
    for (Index k = 0; k < factor_.rows(); ++k) sum += factor_(k, j) * position_[k];
    change_[j] = scale_ * sum;
  }
  LaneWorkspace::Distances found;
  kernel_->distance(change_.data(), by_change_.data(), found);
  for (Index k = 0; k < factor_.rows(); ++k) {
    Pack sum = {};
    for (Index j = 0; j < factor_.cols(); ++j) sum += factor_(k, j) * by_change_[j];
    gradient[k] = scale_ * sum;
  }
  Pack d = {};
  for (int lane = 0; lane < kLanes; ++lane) d[lane] = std::sqrt(found.squared[lane]);
  const Pack odds = d * (1 + d) / found.cosine_squared;
  for (int lane = 0; lane < kLanes; ++lane) logit_[lane] = std::log(odds[lane]);
  logit_slope_ = (1 + d) / (2 * found.squared * found.cosine_squared);
}

}  // namespace koopset
