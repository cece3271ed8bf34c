// The quadratic cost of one gain on many linear plants, with its gradient and a model of its
// Hessian.
//
// A plant has a state x, white noise w, an input u, measurements y and a weighted output z:
//
//   [x⁺; z] = open [x; w] + entry u,    y = reading [x; w],    u = K y.
//
// That covers a state feedback, where y = x and w stands for the start, and a dynamic controller,
// whose own state is part of x, of y and of u. With M = open + entry K reading = [A B; C D], the
// cost J = E |z|² and its gradient follow from two Lyapunov equations:
//
//   X = A X Aᵀ + B Bᵀ,    P = Aᵀ P A + Cᵀ C,    J = tr(P B Bᵀ) + |D|²,
//   ∂J/∂K = 2 entryᵀ diag(P, 1) M diag(X, 1) readingᵀ.
//
// If X and P stayed as they are, the Hessian would be 2 price ⊗ signal, where
//
//   price = entryᵀ diag(P, 1) entry,    signal = reading diag(X, 1) readingᵀ.
#pragma once

#include <cstdint>
#include <vector>

#include "control/crew.hpp"
#include "linalg/types.hpp"

namespace koopset::design {

// Matrices of one shape, one after the other. A stack of one serves every plant.
struct MatrixStack {
  const double* data;
  Index count, rows, columns;

  Matrix::ConstMapType operator[](Index k) const {
    return {data + (k % count * rows * columns), rows, columns};
  }
};

enum class Wanted : std::uint8_t { kCost, kGradient, kHessian };

// A plant of the stack. A discount on its x⁺ can give an unstable loop a finite cost.
struct Scenario {
  Index plant;
  double discount = 1;
  double weight = 1;  // how many plants it stands for
};

// A row for each scenario. An unstable loop costs infinity, and its other rows mean nothing.
struct LoopCosts {
  Vector costs;
  Matrix gradients, prices, signals;
};

// Convergence is judged by plain norms, so the coordinates of x should have like sizes.
struct Loops {
  Index states;
  MatrixStack open, entry, reading;

  Index count() const { return open.count; }

  std::vector<Scenario> all() const;

  // Without `share`, on this thread alone.
  LoopCosts evaluate(const Matrix& gain, const std::vector<Scenario>& scenarios, Wanted wanted,
                     const Share& share = {}) const;

  double spectral_radius(Index plant, const Matrix& gain) const;
};

}  // namespace koopset::design
