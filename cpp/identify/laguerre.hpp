// A Laguerre network (Wahlberg, 1991): the past of each channel, as the outputs of a low-pass
// filter √(1 − a²) / (q − a) and of a chain of all-pass filters (1 − a q) / (q − a) behind it. A
// pole a of 0 gives plain lags. One near 1 sees far back with few terms, as an oversampled log
// needs.
#pragma once

#include <cmath>

#include "linalg/types.hpp"

namespace koopset::identify {

// Row t holds what the rows of `signals` before t left in the network, the first filter first.
inline Matrix laguerre_states(const Matrix::ConstMapType& signals, double pole, Index filters) {
  const Index channels = signals.cols();
  const double gain = std::sqrt(1 - pole * pole);
  Matrix states = Matrix::Zero(signals.rows(), filters * channels);
  for (Index t = 1; t < signals.rows(); ++t) {
    const double* before = &states(t - 1, 0);
    double* now = &states(t, 0);
    for (Index k = 0; k < channels; ++k) now[k] = pole * before[k] + gain * signals(t - 1, k);
    for (Index k = channels; k < states.cols(); ++k) {
      now[k] = pole * (before[k] - now[k - channels]) + before[k - channels];
    }
  }
  return states;
}

}  // namespace koopset::identify
