// The terms of a difference equation, as functions of the recent rows of a log.
#pragma once

#include <algorithm>
#include <vector>

#include "linalg/types.hpp"

namespace koopset {

// A straight-line program. Its values are the taps, then 1, then one for each operation.
struct Regressors {
  struct Tap {
    Index lag, column;
  };
  // clamp(value[left] value[right] + shift, low, high)
  struct Operation {
    Index left, right;
    double shift, low, high;
  };

  std::vector<Tap> taps;
  std::vector<Operation> operations;
  std::vector<Index> terms;  // the values that have a coefficient

  Index values() const { return std::ssize(taps) + 1 + std::ssize(operations); }

  Index depth() const {
    Index deepest = 0;
    for (const Tap& tap : taps) deepest = std::max(deepest, tap.lag);
    return deepest;
  }

  // `now` points at the present row of a log with `width` columns. A value is a double, or a
  // register with a lane for each of several logs.
  template <class Value>
  void evaluate(const Value* now, Index width, Value* __restrict value) const {
    Index k = 0;
    for (const Tap& tap : taps) value[k++] = now[tap.column - tap.lag * width];
    value[k++] = Value{} + 1;
    for (const Operation& op : operations) {
      const Value low = op.low - Value{};
      const Value high = op.high - Value{};
      const Value free = value[op.left] * value[op.right] + op.shift;
      const Value raised = free < low ? low : free;
      value[k++] = raised > high ? high : raised;
    }
  }

  // Turns the derivatives of something in each value into those through the taps, which lead.
  template <class Value>
  void pull_back(const Value* value, Value* __restrict slope) const {
    for (Index k = values() - 1; k > std::ssize(taps); --k) {
      const Operation& op = operations[k - std::ssize(taps) - 1];
      const Value outer = ((value[k] > op.low) & (value[k] < op.high)) ? slope[k] : Value{};
      slope[op.left] += outer * value[op.right];
      slope[op.right] += outer * value[op.left];
    }
  }
};

}  // namespace koopset
