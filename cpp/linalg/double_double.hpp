// A 106-bit real held as an unevaluated sum of two doubles, usable as an Eigen scalar.
// The kernels fall back on it where cancellation would leave a double without enough digits.
#pragma once

#include <Eigen/Core>
#include <cmath>
#include <compare>
#include <limits>
#include <numbers>

namespace koopset {

struct DoubleDouble {
  double high = 0;
  double low = 0;

  constexpr DoubleDouble() = default;
  constexpr DoubleDouble(double value, double rest = 0) : high(value), low(rest) {}
  explicit constexpr operator double() const { return high; }

  friend constexpr auto operator<=>(const DoubleDouble&, const DoubleDouble&) = default;
  friend DoubleDouble operator-(DoubleDouble a) { return {-a.high, -a.low}; }

  friend DoubleDouble operator+(DoubleDouble a, DoubleDouble b) {
    const double sum = a.high + b.high;
    const double share = sum - a.high;
    const double lost = (a.high - (sum - share)) + (b.high - share);
    return normalized(sum, lost + (a.low + b.low));
  }

  friend DoubleDouble operator*(DoubleDouble a, DoubleDouble b) {
    const double product = a.high * b.high;
    const double lost = std::fma(a.high, b.high, -product);
    return normalized(product, lost + (a.high * b.low + a.low * b.high));
  }

  friend DoubleDouble operator/(DoubleDouble a, DoubleDouble b) {
    const double quotient = a.high / b.high;
    return normalized(quotient, (a - b * quotient).high / b.high);
  }

  friend DoubleDouble operator-(DoubleDouble a, DoubleDouble b) { return a + -b; }
  DoubleDouble& operator+=(DoubleDouble b) { return *this = *this + b; }
  DoubleDouble& operator-=(DoubleDouble b) { return *this = *this - b; }
  DoubleDouble& operator*=(DoubleDouble b) { return *this = *this * b; }
  DoubleDouble& operator/=(DoubleDouble b) { return *this = *this / b; }

  friend DoubleDouble abs(DoubleDouble a) { return a.high < 0 ? -a : a; }
  friend bool isfinite(DoubleDouble a) { return std::isfinite(a.high); }
  friend bool isinf(DoubleDouble a) { return std::isinf(a.high); }
  friend bool isnan(DoubleDouble a) { return std::isnan(a.high); }

  friend DoubleDouble sqrt(DoubleDouble a) {
    const double root = std::sqrt(a.high);
    if (root == 0) return 0;
    return normalized(root, (a - DoubleDouble(root) * root).high / (2 * root));
  }

  friend DoubleDouble exp(DoubleDouble a) {
    if (!(std::abs(a.high) < 700)) return std::exp(a.high);
    const DoubleDouble ln2(std::numbers::ln2, 2.3190468138462996e-17);
    const double twos = std::round(a.high / ln2.high);
    const DoubleDouble reduced = a - ln2 * twos;
    DoubleDouble series = 1;
    for (int term = 24; term > 0; --term) series = 1 + series * reduced / term;
    return series * std::exp2(twos);
  }

 private:
  static DoubleDouble normalized(double large, double small) {
    const double sum = large + small;
    return {sum, small - (sum - large)};
  }
};

}  // namespace koopset

template <>
struct std::numeric_limits<koopset::DoubleDouble> : std::numeric_limits<double> {
  static constexpr int digits = 104;
  static constexpr int digits10 = 31;
  static constexpr koopset::DoubleDouble epsilon() { return 0x1p-103; }
};

template <>
struct Eigen::NumTraits<koopset::DoubleDouble> : Eigen::GenericNumTraits<koopset::DoubleDouble> {
  static koopset::DoubleDouble dummy_precision() { return 1e-28; }
};
