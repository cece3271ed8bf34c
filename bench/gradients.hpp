// One distance and its gradient: against stock Eigen, the CPU's FMA peak and the other paths.
#pragma once

#include <cstdio>
#include <memory>
#include <stdexcept>
#include <vector>

#include "hmc/random.hpp"
#include "kernels/dense.hpp"
#include "kernels/few_rows.hpp"
#include "race.hpp"

namespace koopset::bench {

// Counts useful arithmetic: no padding, and one triangle of a symmetric product.
struct CountingAlgebra : TiledAlgebra {
  using TiledAlgebra::TiledAlgebra;
  static inline double whole = 0;
  static inline double symmetric = 0;

  void multiply(Square& c, const Square& a, const Square& b) const {
    ++whole;
    TiledAlgebra::multiply(c, a, b);
  }
  void multiply_add(Square& c, const Square& a, const Square& b) const {
    ++whole;
    TiledAlgebra::multiply_add(c, a, b);
  }
  void symmetric_multiply_add(Square& c, const Square& a, const Square& b) const {
    ++symmetric;
    TiledAlgebra::symmetric_multiply_add(c, a, b);
  }
};

// Eigen's own products, with nothing added.
struct StockAlgebra : PlainAlgebra<double> {
  using PlainAlgebra::PlainAlgebra;
  void transpose(Square& c, const Square& a) const { c = a.transpose(); }
  void multiply(Square& c, const Square& a, const Square& b) const { c.noalias() = a * b; }
  void multiply_add(Square& c, const Square& a, const Square& b) const { c.noalias() += a * b; }
  void symmetric_multiply_add(Square& c, const Square& a, const Square& b) const {
    multiply_add(c, a, b);
  }
};

inline Matrix gaussian(Index size, std::uint64_t stream) {
  Vector entries(size * size);
  Random(0, stream).fill_normal(entries);
  return Matrix::Map(entries.data(), size, size) / std::sqrt(static_cast<double>(size));
}

// A dense and lightly damped rotation, so that no power underflows and no sum ends early.
inline KoopmanSettings oscillator(Index size) {
  KoopmanSettings settings;
  Matrix& a = settings.nominal = gaussian(size, 0);
  for (Index i = 0; i < size; ++i) {
    for (Index j = 0; j < i; ++j) a.row(i) -= a.row(i).dot(a.row(j)) * a.row(j);
    a.row(i).normalize();
  }
  a *= 0.99;
  return settings;
}

// A point near the nominal, which differs from it in the free rows if there are any.
inline Matrix point_near(const KoopmanSettings& settings) {
  const Matrix change = 0.005 * gaussian(settings.nominal.rows(), 1);
  if (settings.free_rows.empty()) return settings.nominal + change;
  Matrix point = settings.nominal;
  for (const Index row : settings.free_rows) point.row(row) += change.row(row);
  return point;
}

// A job that takes one gradient again and again, and the gradient.
struct GradientJob {
  GradientJob(const std::shared_ptr<KernelWorkspace>& workspace, const Matrix& point)
      : gradient(point) {
    workspace->distance(point.data(), gradient.data());
    job = [=, out = point]() mutable { workspace->distance(point.data(), out.data()); };
    value = [=] { workspace->distance(point.data(), nullptr); };
  }
  explicit GradientJob(const KoopmanSettings& settings)
      : GradientJob(KoopmanKernel(settings).workspace(Precision::kDouble), point_near(settings)) {}

  Matrix gradient;
  Job job, value;
};

inline double gradient_flops(Index size) {
  const KoopmanSettings settings = oscillator(3);
  DenseWorkspace<CountingAlgebra> counted(settings);
  Matrix gradient(3, 3);
  CountingAlgebra::whole = CountingAlgebra::symmetric = 0;
  counted.distance(point_near(settings).data(), gradient.data());
  const auto d = static_cast<double>(size);
  return d * d * (2 * d * CountingAlgebra::whole + (d + 1) * CountingAlgebra::symmetric);
}

inline void time_gradients(int rounds) {
  const std::vector<Index> sizes{2, 5, 15, 16, 17, 25, 33, 50, 64, 100, 256};
  std::vector<Job> jobs;
  for (const Index size : sizes) {
    KoopmanSettings settings = oscillator(size);
    const GradientJob ours(settings);
    const GradientJob stock(std::make_shared<DenseWorkspace<StockAlgebra>>(settings),
                            point_near(settings));
    if (!ours.gradient.isApprox(stock.gradient, 1e-9))
      throw std::runtime_error("the two gradients differ");
    settings.horizons = {5, 20, 80};
    jobs.insert(jobs.end(), {ours.job, stock.job, ours.value, GradientJob(settings).job});
  }
  jobs.emplace_back(peak);
  const std::vector<double> times = race(jobs, rounds);

  const double limit = kPeakFlops / times.back();
  std::printf(
      "\nDistance and gradient, T = 80, m = 2. %d doubles a register, FMA peak %.1f GFLOP/s\n\n",
      kLanes, limit / 1e9);
  std::puts(
      "| d | µs | share of FMA peak | stock Eigen / it | distance alone / it | T = (5, 20, 80) / "
      "it |");
  std::puts("| --- | --- | --- | --- | --- | --- |");
  for (std::size_t k = 0; k < sizes.size(); ++k) {
    const double* t = &times[4 * k];
    std::printf("| %td | %.2f | %.0f%% | %.1f | %.2f | %.2f |\n", sizes[k], 1e6 * t[0],
                100 * gradient_flops(sizes[k]) / t[0] / limit, t[1] / t[0], t[2] / t[0],
                t[3] / t[0]);
  }
}

// The share of the peak at every size in a range, of which it prints the lowest and the median.
inline void time_sizes(Index first, Index last, int rounds) {
  std::vector<double> rates(last - first + 1);
  double limit = 0;
  for (int pass = 0; pass < 3; ++pass) {  // far apart, so that no size has only a busy spell
    for (Index size = first; size <= last; ++size) {
      const std::vector<double> times = race({GradientJob(oscillator(size)).job, peak}, rounds);
      rates[size - first] = std::max(rates[size - first], gradient_flops(size) / times[0]);
      limit = std::max(limit, kPeakFlops / times[1]);
    }
  }
  const Index worst = first + (std::ranges::min_element(rates) - rates.begin());
  std::ranges::sort(rates);
  std::printf("| %td to %td | %.0f%% at d = %td | %.0f%% |\n", first, last, 100 * rates[0] / limit,
              worst, 100 * rates[rates.size() / 2] / limit);
}

inline void time_few_rows(int rounds) {
  std::puts("\nDoubling's time for a gradient over that of the path for r free rows");
  std::puts("In brackets where the cost model chooses doubling\n");
  std::puts("| d | r = 1 | r = 2 | r = 3 | r = 6 |\n| --- | --- | --- | --- | --- |");
  for (const Index size : {10, 16, 24, 40, 62, 100, 256}) {
    KoopmanSettings settings = oscillator(size);
    settings.whitens = true;
    settings.initial = settings.readout = Matrix::Identity(size, size);
    const std::shared_ptr doubling = KoopmanKernel(settings).workspace(Precision::kDouble);
    std::printf("| %td |", size);
    for (const Index rank : {1, 2, 3, 6}) {
      while (std::ssize(settings.free_rows) < rank) {
        settings.free_rows.push_back(std::ssize(settings.free_rows));
      }
      const GradientJob dense(doubling, point_near(settings));
      const GradientJob few(few_rows_workspace(settings), point_near(settings));
      if (!few.gradient.topRows(rank).isApprox(dense.gradient.topRows(rank), 1e-9)) {
        throw std::runtime_error("the two gradients differ");
      }
      const std::vector<double> times = race({dense.job, few.job}, rounds);
      std::printf(few_rows_pay(settings) ? " %.1f |" : " (%.1f) |", times[0] / times[1]);
    }
    std::puts("");
  }
}

}  // namespace koopset::bench
