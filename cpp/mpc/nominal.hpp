// What the planner asks of the nominal model alone.
#pragma once

#include "mpc/problem.hpp"

namespace koopset::mpc {

// z at this state.
Vector observe(const Dynamics& dynamics, const Vector& state);

// The state after this one. `disturbance` is added to its leading entries.
Vector advance(const Dynamics& dynamics, const double* theta, const Vector& state, const Vector& u,
               const Vector& disturbance = {});

// Moves `state` and the chosen entries of `u` to where the model rests, with the readings
// decoder z + bias nearest to the target. What is there already stays as it is.
void seek_rest(const Problem& problem, const Vector& disturbance, const Vector& bias,
               const Vector& target, Vector& state, Vector& u);

}  // namespace koopset::mpc
