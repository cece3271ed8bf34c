// The time of a relifted min-max step on 20 Duffing oscillators, in closed loop and without Python.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdio>
#include <vector>

#include "mpc/nominal.hpp"
#include "mpc/planner.hpp"
#include "race.hpp"

namespace koopset::bench {

// z = [x, v, x³], by Euler's method. The cost is (x − 1)² + 0.01 v² + 0.01 u².
inline mpc::Problem duffing_problem(Index horizon) {
  constexpr Index kScenarios = 20, kFeatures = 5, kContext = 18, kTarget = 14;
  constexpr double kDt = 0.05, kSpread = 0.15;
  mpc::Problem problem;
  const auto product = [](Index left) {
    return Program::Instruction{Program::Kind::kProduct, left, 0, 0, -kInfinity, kInfinity};
  };
  problem.dynamics = {{2, {product(0), product(3)}, {}}, {0, 1, 4}, {0, 1, 4}, 2, 0, 1};
  problem.models.resize(1 + kScenarios, 8);
  for (Index s = 0; s <= kScenarios; ++s) {
    const auto off = [s](double pace) {
      return 1 + kSpread * std::sin(pace * static_cast<double>(s));
    };
    problem.models.row(s) << 1, kDt, 0, 0, kDt * off(1), 1 - 0.3 * kDt * off(2), -kDt, kDt * off(5);
  }
  problem.horizon = horizon;
  problem.chosen = {0};
  problem.gain = Matrix::Zero(1, kFeatures);
  problem.decoder = Matrix::Identity(2, kFeatures);
  problem.offset = Vector::Zero(2);
  problem.hard = problem.soft = 1;  // the signals are u, x, and the three terms
  problem.state_terms = 2;
  problem.last = Matrix::Zero(5, kFeatures);
  problem.last(1, 0) = problem.last(2, 0) = 1;
  problem.last(3, 1) = 0.1;
  problem.inner = problem.last;
  problem.inner(0, 3) = 1;
  problem.inner(4, 3) = 0.1;
  problem.inner_aims = Matrix::Zero(5, kContext);
  problem.inner_aims(2, kTarget) = 1;
  problem.last_aims = problem.inner_aims;
  problem.gain_alone = Matrix::Zero(1, kContext);
  problem.tail = 1;
  problem.window = problem.readings = {Vector::Zero(2), Vector::Ones(2)};
  problem.inputs = {Vector::Zero(1), Vector::Ones(1)};
  problem.farthest = 6;
  problem.importance = Matrix::Identity(1, 2);
  problem.leverage.resize(0, 3);
  return problem;
}

inline void time_mpc() {
  constexpr int kSteps = 80;
  std::printf("\n| horizon | median step (ms) | first | slowest other | last position |\n");
  std::printf("| --- | --- | --- | --- | --- |\n");
  for (const Index horizon : {20, 200}) {
    const mpc::Problem problem = duffing_problem(horizon);
    mpc::Watch watch(kInfinity, {});
    mpc::Planner planner(problem, watch);
    mpc::Memory memory;
    mpc::Request request{-Vector::Unit(2, 0),      {},
                         Vector::Zero(1),          Matrix::Zero(horizon + 1, 2),
                         Matrix::Zero(horizon, 1), Matrix::Constant(horizon + 1, 4, kInfinity)};
    request.targets.col(0).setOnes();
    request.limits.topLeftCorner(horizon, 2).setConstant(2);
    request.limits.col(3).tail(horizon).setConstant(1.05);
    std::vector<double> times(kSteps);
    for (double& time : times) {
      request.measured = request.state;
      time = 1e3 * seconds([&] {
               request.previous = planner.plan(request, memory, watch).inputs.row(0);
             });
      request.state =
          mpc::advance(problem.dynamics, problem.models.data(), request.state, request.previous);
    }
    std::sort(times.begin() + 1, times.end());
    std::printf("| %d | %.3f | %.1f | %.1f | %.3f |\n", static_cast<int>(horizon),
                times[kSteps / 2], times.front(), times.back(), request.state[0]);
  }
}

}  // namespace koopset::bench
