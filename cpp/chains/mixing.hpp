// Rank-normalised split R-hat and the bulk effective sample size, after Vehtari et al. (2021).
#pragma once

#include "linalg/types.hpp"

namespace koopset {

struct Mixing {
  double r_hat;
  double folded_r_hat;  // of the deviations from the median, which sees chains of unlike spread
  double ess;
  double autocorrelation;  // at lag 1, where a chain that never moves counts as 1
};

// Of one quantity, whose `draws` hold a chain in each row. A chain's mean is compared only with
// those in its own group of consecutive chains. `scores[k]` is the normal score of the rank (k + 2)
// / 2.
Mixing measure_mixing(const Matrix::ConstMapType& draws, Index groups, const Vector& scores);

}  // namespace koopset
