// The one-step predictor of a model with a hidden state, and its derivatives in the coefficients:
//
//   w = tanh(N [x; u; 1]),   ŷ = [C D g Cw] [x; u; 1; w],   e = y − ŷ,
//   x⁺ = [A B f Aw L] [x; u; 1; w; e].
//
// One matrix Θ holds all of it. Its rows give x⁺, ŷ and the arguments of w, and its columns take
// v = [x; u; 1; w; e]. A reading that is NaN has e = 0, so the filter runs on without it. With
// L = 0 the predictor is a free run.
//
// The derivatives go forward in time beside the state. With S = ∂x/∂θ, and Θ₀ the rows of x⁺ and ŷ
// without L,
//
//   [S₀⁺; ∂ŷ] = (∂ Θ₀v / ∂x) S + ∂ Θ₀v / ∂θ,      S⁺ = S₀⁺ − L ∂ŷ + (∂L/∂θ) e.
//
// The first unknowns are always the entries of the initial state, for which S starts as I.
#pragma once

#include <vector>

#include "linalg/product.hpp"
#include "linalg/types.hpp"

namespace koopset::identify {

struct Sizes {
  Index states, inputs, outputs, units;

  Index constant() const { return states + inputs; }  // columns of Θ
  Index first_unit() const { return constant() + 1; }
  Index first_error() const { return first_unit() + units; }
  Index columns() const { return first_error() + outputs; }
  Index linear_rows() const { return states + outputs; }  // those that no tanh follows
};

struct Entry {
  Index row, column;
};

class Predictor {
 public:
  // `unknowns` are entries of Θ, sorted by row. `whitener` is a W for which W e has unit variance.
  Predictor(const Sizes& sizes, const Matrix& theta, const Matrix& whitener,
            const std::vector<Entry>& unknowns);

  void restart(const Vector& state);

  // Takes one row of the log. Returns |W e|².
  double step(const double* inputs, const double* readings);
  // The same, and writes the rows of [W ∂ŷ, W e], each padded_width(width()) long.
  double step(const double* inputs, const double* readings, double* rows);

  Index width() const { return width_; }
  const double* state() const { return v_.data(); }
  const Vector& prediction() const { return prediction_; }  // of the row last taken
  const Vector& white_errors() const { return white_; }     // W e, of the same
  double memory() const;  // the largest derivative of the state in the initial one

 private:
  double predict(const double* inputs, const double* readings);
  void advance();
  void linearise_units();

  Sizes sizes_;
  const Matrix& theta_;
  const std::vector<Entry>& unknowns_;
  Index width_;
  Matrix by_column_;  // Θᵀ, so that Θ v is a sum of contiguous columns
  Matrix whitener_, minus_gain_, slopes_, through_units_;
  Matrix sensitivity_, next_;  // S, and [S⁺; ∂ŷ]
  Product propagate_, correct_, whiten_;
  Vector v_, errors_, sums_, prediction_, white_;
};

}  // namespace koopset::identify
