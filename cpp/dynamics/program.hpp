// A straight-line program: how every compiled model computes its observables.
#pragma once

#include <cmath>
#include <cstdint>
#include <span>
#include <vector>

#include "linalg/types.hpp"

namespace koopset {

// Its values are the arguments, then 1, then one for each instruction. A Value is a double, or a
// SIMD register with a lane for each of several runs.
struct Program {
  // The product is v[left] v[right] + shift, clamped to [low, high]. The others are functions of
  // a sum: shift + Σ weight v[source], over the addends from `left` up to `right`.
  enum class Kind : std::uint8_t { kProduct, kSum, kTanh, kExp, kCos };
  struct Instruction {
    Kind kind;
    Index left, right;
    double shift, low, high;
  };
  struct Addend {
    Index source;
    double weight;
  };

  Index arguments = 0;
  std::vector<Instruction> instructions;
  std::vector<Addend> addends;

  Index values() const { return arguments + 1 + std::ssize(instructions); }

  // Fills what follows the arguments. Each value takes `Count` places in a row.
  template <Index Count = 1, class Value>
  void evaluate(Value* values) const {
    Value* out = values + arguments * Count;
    for (Index c = 0; c < Count; ++c) out[c] = Value{} + 1;
    for (const Instruction& op : instructions) {
      out += Count;
      if (op.kind == Kind::kProduct) {
        multiply<Count>(op, values, out);
      } else {
        sum<Count>(op, values, out);
        apply<Count * sizeof(Value) / sizeof(double)>(op.kind, reinterpret_cast<double*>(out));
      }
    }
  }

  // Reverse-mode differentiation. `slopes` holds the derivatives of something in each value, and
  // ends with its total derivatives in the arguments.
  template <class Value>
  void pull_back(const Value* values, Value* __restrict slopes) const {
    for (Index k = this->values() - 1; k > arguments; --k) {
      const Instruction& op = instructions[k - arguments - 1];
      if (op.kind == Kind::kProduct) {
        const Value outer = ((values[k] > op.low) & (values[k] < op.high)) ? slopes[k] : Value{};
        slopes[op.left] += outer * values[op.right];
        slopes[op.right] += outer * values[op.left];
      } else {
        const Value outer = slopes[k] * derivative(op, values, values[k]);
        for (Index j = op.left; j < op.right; ++j) {
          slopes[addends[j].source] += outer * addends[j].weight;
        }
      }
    }
  }

 private:
  template <Index Count, class Value>
  static void multiply(const Instruction& op, const Value* values, Value* __restrict out) {
    const Value* left = values + op.left * Count;
    const Value* right = values + op.right * Count;
    for (Index c = 0; c < Count; ++c) out[c] = left[c] * right[c] + op.shift;
    if (Count > 1 && op.low == -kInfinity && op.high == kInfinity) return;
    const Value low = op.low - Value{};
    const Value high = op.high - Value{};
    for (Index c = 0; c < Count; ++c) {
      const Value raised = out[c] < low ? low : out[c];
      out[c] = raised > high ? high : raised;
    }
  }

  template <Index Count, class Value>
  void sum(const Instruction& op, const Value* values, Value* out) const {
    Value total[Count];
    for (Value& part : total) part = op.shift - Value{};
    for (Index j = op.left; j < op.right; ++j) {
      const Value* source = values + addends[j].source * Count;
      for (Index c = 0; c < Count; ++c) total[c] += addends[j].weight * source[c];
    }
    for (Index c = 0; c < Count; ++c) out[c] = total[c];
  }

  template <int Lanes>
  static void apply(Kind kind, double* lanes) {
    if (kind == Kind::kSum) return;
    Eigen::Map<Eigen::Array<double, Lanes, 1>> x(lanes);
    if (kind == Kind::kCos) {
      for (double& lane : x) lane = std::cos(lane);
    } else if (kind == Kind::kExp) {
      x = x.exp();
    } else {
      x = 1 - 2 / ((2 * x).exp() + 1);  // Eigen has SIMD code for exp, and none for tanh
    }
  }

  template <class Value>
  Value derivative(const Instruction& op, const Value* values, const Value& result) const {
    if (op.kind == Kind::kSum) return Value{} + 1;
    if (op.kind == Kind::kTanh) return 1 - result * result;
    if (op.kind == Kind::kExp) return result;
    Value angle;
    sum<1>(op, values, &angle);
    const std::span lanes(reinterpret_cast<double*>(&angle), reinterpret_cast<double*>(&angle + 1));
    for (double& lane : lanes) lane = -std::sin(lane);
    return angle;
  }
};

}  // namespace koopset
