// One sample of a linear controller with limits, a start and lost readings.
//
// Every map is a sparse matrix on one vector of signals, each as a change from its centre:
//
//   v = [1 | measured | reference | previous | excess | state]
//
// `previous` is the input that was applied, and `excess` is that less the input that was asked for,
// so it is exactly 0 until a limit acts. A sample is
//
//   state += advance v      on the last sample's signals, now that its input is known
//   measured = forecast v   only where a reading is lost
//   reference = set point   or as near to it as keeps guard v within its bounds
//   asked = output v        then clipped to the rate bounds, and to the input bounds
//
// The state moves by increments, which are summed with Kahan's compensation. A slow pole or an
// integrator therefore survives single precision. The C that `to_c` writes is this algorithm, and
// the tests hold the two together.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <vector>

namespace koopset::controller {

template <class Real>
struct SparseMap {
  std::vector<int> first;  // of each row's terms, and then their count
  std::vector<int> columns;
  std::vector<Real> weights;

  [[nodiscard]] int rows() const { return static_cast<int>(first.size()) - 1; }

  [[nodiscard]] Real row(int index, const Real* signals) const {
    Real sum = 0;
    for (int k = first[index]; k < first[index + 1]; ++k) sum += weights[k] * signals[columns[k]];
    return sum;
  }
};

template <class Real>
struct Channel {
  Real centre, lower, upper, fall, rise;
};

// What the caller keeps between samples, as views of one array that starts as zeros.
template <class Real>
struct Memory {
  Real *signals, *measured, *reference, *previous, *excess, *state;
  Real *carry, *scratch;     // for each state
  Real *guarded, *governed;  // the last values of the guard and of the reference
  Real *asked, *input;       // in the plant's units
  Real* seen;                // 1 for each sensor that has reported
  Real *has_input, *has_state, *has_run;
};

enum class Status : std::uint8_t { kWell, kWaiting, kOverflow };

template <class Real>
struct LinearController {
  SparseMap<Real> advance, forecast, output;
  SparseMap<Real> rest;   // the input that holds the plant where it is measured
  SparseMap<Real> start;  // the first state
  SparseMap<Real> push;   // how the next increment of the integrals would move each input
  SparseMap<Real> guard;  // inputs and rates that would follow if the reference stayed as it is
  std::vector<Real> guard_bounds;  // a lower and an upper one for each
  Real creep;     // the share of the way that the reference moves whatever the guard says
  int integrals;  // leading states that stand still while they push against a limit
  Real clipped;   // a smaller share of an input may be lost to the actuator's rounding
  int outputs;    // of the measured signals; the others are disturbances
  std::vector<Real> centre;
  std::vector<Channel<Real>> channels;

  [[nodiscard]] int states() const { return advance.rows(); }
  [[nodiscard]] int sensors() const { return forecast.rows(); }
  [[nodiscard]] int inputs() const { return output.rows(); }
  [[nodiscard]] int memory_size() const {
    return 4 + 2 * sensors() + 2 * outputs + 4 * inputs() + 3 * states() + guard.rows();
  }

  [[nodiscard]] Memory<Real> view(Real* next) const {
    const auto take = [&next](int count) { return (next += count) - count; };
    const int n = states();
    const int m = inputs();
    return {take(1),         take(sensors()), take(outputs),
            take(m),         take(m),         take(n),
            take(n),         take(n),         take(guard.rows()),
            take(outputs),   take(m),         take(m),
            take(sensors()), take(1),         take(1),
            take(1)};
  }

  // `previous` may be null, for the last result. The input to apply is left in `memory.input`.
  Status step(const Memory<Real>& memory, const Real* measured, const Real* reference,
              const Real* previous) const {
    memory.signals[0] = 1;
    if (previous != nullptr) {
      std::copy_n(previous, inputs(), memory.input);
      *memory.has_input = 1;
    }
    if (*memory.has_run != 0) advance_state(memory);
    const bool complete = read(memory, measured);
    if (*memory.has_state == 0) {
      if (!complete) return hold(memory, Status::kWaiting);
      begin(memory);
    }
    govern(memory, reference);
    for (int k = 0; k < inputs(); ++k) {
      memory.asked[k] = channels[k].centre + output.row(k, memory.signals);
      if (!std::isfinite(memory.asked[k])) return overflow(memory);
    }
    for (int k = 0; k < inputs(); ++k) {
      const Channel<Real>& channel = channels[k];
      const Real last = memory.input[k];
      const Real reached = std::clamp(memory.asked[k], last + channel.fall, last + channel.rise);
      memory.input[k] = std::clamp(reached, channel.lower, channel.upper);
    }
    *memory.has_run = 1;
    return Status::kWell;
  }

 private:
  void advance_state(const Memory<Real>& memory) const {
    for (int k = 0; k < inputs(); ++k) {
      memory.previous[k] = memory.input[k] - channels[k].centre;
      memory.excess[k] = memory.input[k] - memory.asked[k];
    }
    const int first = winds_up(memory) ? integrals : 0;
    for (int k = first; k < states(); ++k) memory.scratch[k] = advance.row(k, memory.signals);
    for (int k = first; k < states(); ++k) {
      const Real change = memory.scratch[k] + memory.carry[k];
      const Real sum = memory.state[k] + change;
      memory.carry[k] = change - (sum - memory.state[k]);
      memory.state[k] = sum;
    }
  }

  [[nodiscard]] bool winds_up(const Memory<Real>& memory) const {
    for (int k = 0; k < push.rows(); ++k) {
      const Real excess = memory.excess[k];
      if (std::abs(excess) > clipped * std::abs(memory.asked[k]) &&
          excess * push.row(k, memory.signals) < 0) {
        return true;
      }
    }
    return false;
  }

  // Returns whether every sensor has reported since the reset.
  bool read(const Memory<Real>& memory, const Real* measured) const {
    bool complete = true;
    for (int k = 0; k < sensors(); ++k) {
      if (std::isfinite(measured[k])) {
        memory.measured[k] = measured[k] - centre[k];
        memory.seen[k] = 1;
      } else if (*memory.has_state != 0) {
        memory.measured[k] = forecast.row(k, memory.signals);
      }
      complete = complete && memory.seen[k] != 0;
    }
    return complete;
  }

  // Takes the plant to be at rest, with its set point where it is. If the input that holds it there
  // is known, the state also takes up its excess over what the controller would ask for.
  void begin(const Memory<Real>& memory) const {
    std::copy_n(memory.measured, outputs, memory.reference);
    for (int k = 0; k < inputs(); ++k) {
      const Channel<Real>& channel = channels[k];
      if (*memory.has_input == 0) {
        const Real holding = channel.centre + rest.row(k, memory.signals);
        memory.input[k] = std::clamp(holding, channel.lower, channel.upper);
      }
      memory.previous[k] = memory.input[k] - channel.centre;
    }
    for (int k = 0; k < states(); ++k) memory.state[k] = start.row(k, memory.signals);
    if (*memory.has_input != 0) {
      for (int k = 0; k < inputs(); ++k) {
        memory.excess[k] = memory.previous[k] - output.row(k, memory.signals);
      }
      for (int k = 0; k < states(); ++k) memory.state[k] = start.row(k, memory.signals);
    }
    *memory.has_input = *memory.has_state = 1;
  }

  // A scalar reference governor. The guard is linear in the reference, so each row that would pass
  // a bound, or go further past it, gives the share of the way that the reference may move.
  void govern(const Memory<Real>& memory, const Real* reference) const {
    for (int k = 0; k < guard.rows(); ++k) memory.guarded[k] = guard.row(k, memory.signals);
    std::copy_n(memory.reference, outputs, memory.governed);
    for (int k = 0; k < outputs; ++k) memory.reference[k] = reference[k] - centre[k];
    Real share = 1;
    for (std::size_t k = 0; 2 * k < guard_bounds.size(); ++k) {
      const Real from = memory.guarded[k];
      const Real to = guard.row(static_cast<int>(k), memory.signals);
      const Real lower = std::min(from, guard_bounds[2 * k]);
      const Real upper = std::max(from, guard_bounds[2 * k + 1]);
      if (to < lower || to > upper) {
        share = std::min(share, (std::clamp(to, lower, upper) - from) / (to - from));
      }
    }
    if (share == 1) return;
    share = std::max(share, creep);
    for (int k = 0; k < outputs; ++k) {
      memory.reference[k] = memory.governed[k] + share * (memory.reference[k] - memory.governed[k]);
    }
  }

  [[nodiscard]] Status hold(const Memory<Real>& memory, Status status) const {
    for (int k = 0; k < inputs(); ++k) {
      const Real last = *memory.has_input != 0 ? memory.input[k] : channels[k].centre;
      memory.input[k] = std::clamp(last, channels[k].lower, channels[k].upper);
    }
    return status;
  }

  // Forgets all but the input, so that the next sample starts afresh from it.
  [[nodiscard]] Status overflow(const Memory<Real>& memory) const {
    std::fill(memory.signals, memory.input, Real{0});
    std::fill_n(memory.seen, sensors(), Real{0});
    *memory.has_state = *memory.has_run = 0;
    return hold(memory, Status::kOverflow);
  }
};

}  // namespace koopset::controller
