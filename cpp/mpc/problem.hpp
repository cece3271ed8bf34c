// Scenario MPC as the planner is told it. Each scenario steps the one Dynamics with its own Θ:
//
//     u = drive − gain f,      s⁺ = step(s, u) + disturbance,      f = [z(s); u; previous u].
//
// The drives are the unknowns. A stage's signals are linear in its features f, less aims that are
// linear in a context. So costs, bounds, feedback and terminal costs are all only matrices here.
#pragma once

#include <cstdint>
#include <optional>
#include <vector>

#include "dynamics/dynamics.hpp"

namespace koopset::mpc {

struct Region {
  Vector centre, spread;  // of the data. What has no spread is not the plan's to move.
};

// The nominal model, lifted anew at each step. Its outputs are z.
struct Relifted {
  Dynamics dynamics;
  Vector theta;
};

struct Problem {
  Dynamics dynamics;                 // whose outputs are z
  Matrix models;                     // a flattened Θ a row: the nominal's, and then each scenario's
  std::optional<Relifted> relifted;  // if `dynamics` is only its linear forecast

  Index horizon = 0;
  std::vector<Index> chosen;  // the inputs that are not measured disturbances
  Matrix gain, decoder;       // of the features; the readings are decoder f + offset
  Vector offset;

  // The signals: `hard` ones, which are the chosen inputs and then perhaps their rates, `soft`
  // ones, and the cost's terms, of which the first `state_terms` do not count at stage 0.
  Matrix inner, last;
  Index hard = 0, soft = 0, state_terms = 0;
  Vector slack_weights;  // if empty, the bounds come first

  // Of the context [z now; the means of z, of its change, of u and of the readings; 1; the stage's
  // measured disturbances, target and next target]. If `seeks_rest`, it goes on with the z, the
  // next z and the u at which the nominal model rests nearest to that next target.
  Matrix inner_aims, last_aims, gain_alone;
  bool seeks_rest = false;

  double tail = 0;           // how many of the worst costs the objective averages, or 0 for all
  double rate = 0;           // the share of each new error that the disturbances take
  bool heeds_noise = false;  // whether they take less of errors that look like noise

  Region window, inputs, readings;
  double farthest = kInfinity;  // spreads from the centre, at which a forecast is held
  Matrix importance;  // |importance (y − y')| is a distance in which the data spreads about 1
  double usual = 1;   // the √cost of a stage whose error has that size
  // |leverage f| is at most 1 over the data. If there is a `caution`, each stage's last term is
  // that times the excess, which keeps a plan from exploiting what the fit has only made up.
  Matrix leverage;
  double caution = 0;
};

// Keeps the nominal model's run near a path, by taking gain_t (s − path_t) off the drives. Without
// it, the run of an unstable model leaves the path that was planned at the slightest change.
struct Guide {
  Matrix gains;  // (T, chosen inputs · states), or empty
  Matrix path;   // (T, states)
};

struct Progress {
  double nearest = 0;  // the plant's distance from the target when there was last some
  Index idle = 0;      // plans since then
};

// What a controller carries from one plan to the next.
struct Memory {
  Vector state, z, measured;    // at the last plan; empty before the first
  Vector means;                 // of z, of its change, of u and of the readings
  Matrix disturbances;          // a row a model
  Matrix errors;                // the nominal's last, their running mean, and their running scatter
  Matrix drives;                // of the last plan
  Guide guide;                  // and what steers a run along it
  Vector expected, target;      // its next reading, and its last target
  Progress plant, plans;        // towards that target, of the plant alone, and of it or its plans
  std::vector<Index> decisive;  // the lanes that decided the last plan
};

struct Request {
  Vector state;  // the window of `relifted` if there is one, and else that of `dynamics`
  Vector measured, previous;
  Matrix targets;        // (T + 1, readings)
  Matrix known;          // (T, inputs), with 0 for those that are chosen
  Matrix limits;         // (T + 1, sides), as in working_set.hpp
  Index most_steps = 0;  // of Gauss-Newton, or 0 for the planner's own choice
  bool rested = false;   // whether the plant rested under `previous` before a first plan
};

enum class Status : std::uint8_t { kOptimal, kIterationLimit, kTimeLimit, kStalled, kOverflow };

struct Outcome {
  Status status = Status::kOverflow;
  Index steps = 0, idle = 0;  // of Gauss-Newton; and as in the plant's Progress
  Matrix inputs;              // (T, inputs)
  Matrix readings;            // (scenarios, (T + 1) · readings)
  Vector costs;
  double cost = 0;  // by the objective
  Matrix slack;     // (T, soft)
  std::vector<Index> scenarios;
  double extrapolation = kNaN;  // the nominal's largest leverage
  double contradiction = 0;     // the largest distance between its linear forecast and `relifted`
};

}  // namespace koopset::mpc
