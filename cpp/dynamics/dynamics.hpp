// One step of any compiled model, its outputs, and the exact Jacobians of both.
//
// The state s is a window. Its `fresh` leading entries are what the model's coefficients give,
//
//     s⁺[0 .. fresh) = Θ [terms(s); u],      y = outputs(s),
//
// then come older samples of those, and last the `stored` entries that hold past inputs, each
// newest first. The models of a set share the Dynamics and differ in Θ. A linear forecast is the
// case where all of s is fresh, and is its own terms.
#pragma once

#include <algorithm>
#include <vector>

#include "dynamics/program.hpp"

namespace koopset {

// It is immutable. `values` and `slopes` are a thread's own, with program.values() entries each.
// A Value is a double, or a SIMD register with a lane for each of several models.
struct Dynamics {
  Program program;                    // of the window
  std::vector<Index> terms, outputs;  // places among its values
  Index fresh = 0, stored = 0, drives = 0;

  Index window() const { return program.arguments; }
  Index columns() const { return std::ssize(terms) + drives; }  // of Θ, which is row-major

  // The entry of [s; u] that entry k of s⁺ repeats, for k from `fresh` on.
  Index source(Index k) const {
    const Index first_input = window() - stored;
    if (k < first_input) return k - fresh;
    return k < first_input + drives ? window() + k - first_input : k - drives;
  }

  // Everything below reads the `values` that this fills. Output i is values[outputs[i]].
  template <class Value>
  void lift(const Value* state, Value* values) const {
    std::copy_n(state, window(), values);
    program.evaluate(values);
  }

  template <class Value>
  void step(const Value* theta, const Value* values, const Value* u, Value* next) const {
    rows<8>(fresh, theta, values, u, next);
    for (Index k = fresh; k < window(); ++k) {
      const Index from = source(k);
      next[k] = from < window() ? values[from] : u[from - window()];
    }
  }

  // ∂s⁺[0 .. fresh)/∂[s; u], as fresh × (window + drives). `source` gives the other rows.
  template <class Value>
  void step_jacobian(const Value* theta, const Value* values, Value* slopes, Value* out) const {
    for (Index i = 0; i < fresh; ++i) {
      std::fill_n(slopes, program.values(), Value{});
      for (const Index term : terms) slopes[term] += *theta++;
      program.pull_back(values, slopes);
      out = std::copy_n(theta, drives, std::copy_n(slopes, window(), out));
      theta += drives;
    }
  }

  // ∂y/∂s, as outputs × window.
  template <class Value>
  void output_jacobian(const Value* values, Value* slopes, Value* out) const {
    for (const Index output : outputs) {
      std::fill_n(slopes, program.values(), Value{});
      slopes[output] = Value{} + 1;
      if (output > window()) program.pull_back(values, slopes);
      out = std::copy_n(slopes, window(), out);
    }
  }

 private:
  // Several sums at once hide each other's latency: `Count` at a time, and then all that are left.
  template <Index Count, class Value>
  void rows(Index left, const Value* theta, const Value* values, const Value* u, Value* out) const {
    const Index width = columns();
    for (; left >= Count; left -= Count, theta += (Count - 1) * width, out += Count) {
      Value sums[Count] = {};
      const auto add = [&](const Value& x) {
#pragma GCC unroll 8
        for (Index k = 0; k < Count; ++k) sums[k] += theta[k * width] * x;
        ++theta;
      };
      for (const Index term : terms) add(values[term]);
      for (Index j = 0; j < drives; ++j) add(u[j]);
#pragma GCC unroll 8
      for (Index k = 0; k < Count; ++k) out[k] = sums[k];
    }
    if constexpr (Count > 1) {
      if (left > 0) rows<Count - 1>(left, theta, values, u, out);
    }
  }
};

}  // namespace koopset
