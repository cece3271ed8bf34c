#include "control/feedback.hpp"

#include <memory>

#include "control/lyapunov.hpp"

namespace koopset {
namespace {

// c += scale · a b, for the thin products, which are too small to repay Eigen's blocking.
void add_product(auto&& c, double scale, const auto& a, const auto& b) {
  for (Index i = 0; i < a.rows(); ++i) {
    for (Index k = 0; k < a.cols(); ++k) c.row(i) += scale * a(i, k) * b.row(k);
  }
}

// One thread's workspace for one gain.
class LoopWorkspace {
 public:
  LoopWorkspace(const FeedbackCosts& problem, const Matrix& gain)
      : problem_(problem),
        gain_(gain),
        states_(gain.cols()),
        inputs_(gain.rows()),
        lyapunov_(states_),
        initial_(load(lyapunov_.algebra(), problem.initial)),
        stage_(load(lyapunov_.algebra(), problem.weight.topLeftCorner(states_, states_))),
        closed_(stage_),
        stage_slope_(-problem.weight.bottomLeftCorner(inputs_, states_)),
        pushed_(inputs_, states_) {
    const auto cross = problem.weight.topRightCorner(states_, inputs_);
    add_product(stage_slope_, 1, problem.weight.bottomRightCorner(inputs_, inputs_), gain);
    add_product(stage_.leftCols(states_), -1, cross, gain);
    add_product(stage_.leftCols(states_), 1, gain.transpose(), stage_slope_);
  }

  // J = tr(P Σ) and ∂J/∂G = 2 (W_uu G − W_uz − γ Bᵀ P C) X, for the loop C = γ (A − B G).
  double cost(Index index, Matrix::MapType gradient) {
    const Matrix::ConstMapType plant(problem_.plants.row(index).data(), states_, states_ + inputs_);
    const auto b = plant.rightCols(inputs_);
    const double shrink = problem_.shrink[index];
    auto closed = closed_.leftCols(states_);
    closed = shrink * plant.leftCols(states_);
    add_product(closed, -shrink, b, gain_);
    gradient.setZero();
    if (!lyapunov_.prepare(closed_)) return kInfinity;

    lyapunov_.sum_backward(to_go_ = stage_);
    const double total = to_go_.cwiseProduct(initial_).sum();
    if (total < 0) return kInfinity;  // so near the edge that rounding has swamped the sum
    lyapunov_.sum_forward(covariance_ = initial_);
    pushed_.setZero();
    add_product(pushed_, shrink, b.transpose(), to_go_.leftCols(states_));
    add_product(slope_ = stage_slope_, -1, pushed_, closed);
    add_product(gradient, 2, slope_, covariance_.leftCols(states_));
    return total;
  }

 private:
  const FeedbackCosts& problem_;
  const Matrix& gain_;
  Index states_, inputs_;
  Lyapunov lyapunov_;
  Matrix initial_, stage_, closed_, to_go_, covariance_;  // padded for the algebra
  Matrix stage_slope_, pushed_, slope_;
};

}  // namespace

void FeedbackCosts::evaluate(const Matrix& gain, double* costs, double* gradients,
                             const ThreadPool& pool) const {
  pool.run(plants.rows(), [&]() -> Task {
    return [&, loop = std::make_shared<LoopWorkspace>(*this, gain)](Index k) {
      costs[k] = loop->cost(k, {gradients + k * gain.size(), gain.rows(), gain.cols()});
    };
  });
}

}  // namespace koopset
