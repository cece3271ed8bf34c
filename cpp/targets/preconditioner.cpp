#include "targets/preconditioner.hpp"

#include <algorithm>
#include <array>
#include <bit>
#include <cmath>
#include <stdexcept>
#include <utility>

#include "targets/factorizations.hpp"
#include "targets/transform.hpp"

namespace koopset {
namespace {

Matrix transposed(const Matrix& a) { return a.transpose(); }

// Σ_{t<T} (Aᵗ)ᵀ Q Aᵗ, along the binary digits of T.
Matrix gramian(const Matrix& a, const Matrix& weight, std::int64_t horizon) {
  const auto terms = static_cast<std::uint64_t>(horizon);
  Matrix sum = weight;
  Matrix power = a;
  const auto add = [&](const Matrix& next, const Matrix& factor) {
    sum += product(transposed(power), product(next, power));
    power = product(power, factor);
  };
  for (int bit = static_cast<int>(std::bit_width(terms)) - 2; bit >= 0; --bit) {
    if (!(power.squaredNorm() > 1e-40)) break;
    add(sum, power);
    if ((terms >> bit) % 2 == 1) add(weight, a);
  }
  return sum;
}

// outputᵀ output, or 1 if `output` is empty.
Matrix output_weight(const Matrix& output, Index size) {
  if (output.size() == 0) return Matrix::Identity(size, size);
  Matrix weight = product(transposed(output), output);
  // A direction that is never observed would otherwise be stretched without bound.
  if (!(cholesky(weight) && output.rowwise().any().all())) {
    weight.diagonal().array() += 1e-2 * weight.diagonal().mean();
  }
  return weight;
}

// A root of the Gramians of all horizons together. Each horizon's d² is about ‖A^½ δ B^½‖² over its
// summed squared output, and the two sides take a square root of that divisor each.
Matrix gramian_root(const Matrix& a, const Matrix& weight, const Matrix& dual_weight,
                    const std::vector<std::int64_t>& horizons) {
  Matrix total = Matrix::Zero(a.rows(), a.cols());
  double first = 0;
  for (const std::int64_t horizon : horizons) {
    const Matrix sum = gramian(a, weight, horizon);
    const double output = sum.cwiseProduct(dual_weight).sum();
    if (first == 0) first = output;
    total += std::sqrt(first / output) * sum;
  }
  // Rounding leaves the Gramian of a far from normal operator slightly indefinite.
  for (const double jitter : {1e-13, 1e-10, 1e-7}) {
    total.diagonal() *= 1 + jitter * static_cast<double>(a.rows());
    if (auto root = cholesky(total)) return *std::move(root);
  }
  throw std::invalid_argument(kUnmeasurable);
}

// The d×k matrix U that is zero off the `chosen` rows and has (F U)ᵀ(F U) = 1.
Matrix whitener(const Matrix& root, const Indices& chosen, bool diagonal) {
  Matrix part(root.rows(), chosen.size());
  for (Index k = 0; k < chosen.size(); ++k) part.col(k) = root.col(chosen[k]);
  Matrix u = Matrix::Zero(root.cols(), chosen.size());
  if (diagonal) {
    for (Index k = 0; k < chosen.size(); ++k) u(chosen[k], k) = 1 / part.col(k).norm();
  } else {
    const Matrix inverse = upper_inverse(qr_triangle(part));
    for (Index k = 0; k < chosen.size(); ++k) u.row(chosen[k]) = inverse.row(k);
  }
  return u;
}

// A step that moves the distance to about 1e-5 for a typical coordinate. It balances the rounding
// and truncation errors of a central difference.
double difference_step(const Kernel& kernel, const MassMatrix& base) {
  Transform transform(kernel, base);
  Vector direction(base.dimension());
  for (Index k = 0; k < direction.size(); ++k) direction[k] = std::sin(static_cast<double>(k + 1));
  direction /= direction.norm();
  const double scale = transform.search_ray(direction, logit(1e-3), 1e-3, 0.05).scale;
  if (!(scale > 0)) throw std::invalid_argument(kBlind);
  return std::exp2(std::round(std::log2(scale / 100)));
}

// F with FᵀF ≈ G⁺, where eigenvalues of the order of ε = `cutoff` count as zero.
Matrix inverse_root(Matrix metric, double cutoff) {
  const Index n = metric.rows();
  metric.diagonal().array() += cutoff;
  auto triangle = cholesky(metric);
  for (; !triangle; cutoff *= 4, triangle = cholesky(metric)) {
    if (!std::isnormal(cutoff)) throw std::invalid_argument(kBlind);
    metric.diagonal().array() += 3 * cutoff;
  }
  Matrix root = transposed(upper_inverse(*triangle));
  if (cutoff * root.squaredNorm() < 0.5) return root;
  // λ / (λ + ε) can be far below 0 where rounding has made λ negative, and McWeeny's iteration,
  // which rounds each eigenvalue to 0 or 1, needs it above -0.36. With 4ε it is.
  metric.diagonal().array() += 3 * cutoff;
  root = transposed(upper_inverse(cholesky(metric).value_or(*triangle)));
  Matrix projector = Matrix::Identity(n, n) - 4 * cutoff * product(transposed(root), root);
  for (int round = 0; round < 60; ++round) {
    const Matrix square = product(projector, projector);
    const bool settled = (square - projector).squaredNorm() < 1e-14;
    projector = 3 * square - 2 * product(square, projector);
    if (settled) break;
  }
  if (!(projector.trace() > 0.5)) throw std::invalid_argument(kBlind);
  return product(root, projector);
}

}  // namespace

KroneckerFactors gramian_factors(const LinearSystem& system, const Indices& rows,
                                 const Indices& columns, bool diagonal, const ThreadPool& pool) {
  const std::array<Matrix, 2> outputs{system.readout, transposed(system.initial)};
  std::array<Matrix, 2> weights;
  Matrix a = system.transition;
  pool.run_once([&] {
    if (system.whitens) a = product(system.readout, product(a, system.initial));
    for (const int side : {0, 1}) {
      weights[side] = output_weight(system.whitens ? Matrix() : outputs[side], a.rows());
    }
  });
  std::array<Matrix, 2> factors;
  pool.run(2, [&]() -> Task {
    return [&](Index side) {
      Matrix root = gramian_root(side == 0 ? a : transposed(a), weights[side], weights[1 - side],
                                 system.horizons);
      if (system.whitens) root = product(root, outputs[side]);
      factors[side] = whitener(root, side == 0 ? rows : columns, diagonal);
    };
  });
  return {factors[0], transposed(factors[1])};
}

Matrix metric_factor(const Kernel& kernel, const MassMatrix& base, const Indices& entries,
                     const ThreadPool& pool) {
  const Index n = base.dimension();
  double step = 0;
  pool.run_once([&] { step = difference_step(kernel, base); });

  Matrix metric(n, n);
  pool.run(n, [&]() -> Task {
    return [&, transform = std::make_shared<Transform>(kernel, base)](Index k) {
      Vector position = Vector::Zero(n);
      Vector ahead(n);
      Vector behind(n);
      position[k] = step;
      transform->distance(position, &ahead, Evaluator::kSteering);
      position[k] = -step;
      transform->distance(position, &behind, Evaluator::kSteering);
      metric.row(k) = (ahead - behind) / (4 * step);
    };
  });
  if (!std::isfinite(metric.squaredNorm())) throw std::invalid_argument(kUnmeasurable);

  Matrix factor;
  pool.run_once([&] {
    // G is symmetric, so its asymmetry measures the error of the differences.
    const Matrix mirror = transposed(metric);
    const double cutoff = std::max(1e-9 * metric.diagonal().maxCoeff(), (metric - mirror).norm());
    Matrix root = inverse_root((metric + mirror) / 2, cutoff);
    const auto mass = base.clone();
    Vector perturbation(kernel.nominal().size());
    for (Index k = 0; k < n; ++k) {
      mass->pushforward(root.row(k), perturbation);
      for (Index j = 0; j < n; ++j) root(k, j) = perturbation[entries[j]];
    }
    factor = transposed(qr_triangle(root));
  });
  return factor;
}

}  // namespace koopset
