// The terms of a difference equation, as functions of the recent rows of a log.
#pragma once

#include <algorithm>
#include <functional>
#include <vector>

#include "dynamics/program.hpp"

namespace koopset {

struct Regressors {
  struct Tap {
    Index lag, column;
  };

  std::vector<Tap> taps;
  Program program;           // of the taps
  std::vector<Index> terms;  // its values that have a coefficient
  // For terms that no program computes: it maps taps to terms, a row a forecast. The program is
  // then empty, and the terms follow its values.
  std::function<Matrix(const Matrix& taps)> outside;

  Index depth() const {
    Index deepest = 0;
    for (const Tap& tap : taps) deepest = std::max(deepest, tap.lag);
    return deepest;
  }

  // `now` points at the present row of a log with `width` columns. A value is a double, or a
  // register with a lane for each of several logs.
  template <class Value>
  void evaluate(const Value* now, Index width, Value* value) const {
    Index k = 0;
    for (const Tap& tap : taps) value[k++] = now[tap.column - tap.lag * width];
    program.evaluate(value);
  }
};

}  // namespace koopset
