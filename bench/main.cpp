// Times the gradient against stock Eigen and against the CPU's FMA peak, and then whole chains.
#include <Eigen/Dense>
#include <algorithm>
#include <chrono>
#include <cstdio>
#include <functional>
#include <stdexcept>
#include <string_view>
#include <vector>

#include "chains/chains.hpp"
#include "hmc/random.hpp"
#include "kernels/dense.hpp"
#include "runtime/denormals.hpp"
#include "targets/preconditioner.hpp"

namespace {

using namespace koopset;
using Job = std::function<void()>;

double seconds(const Job& job, long repeats = 1) {
  const auto start = std::chrono::steady_clock::now();
  for (long k = 0; k < repeats; ++k) job();
  const std::chrono::duration<double> elapsed = std::chrono::steady_clock::now() - start;
  return elapsed.count() / static_cast<double>(repeats);
}

// The best time of each job. They take turns, so that a busy spell slows them alike.
std::vector<double> race(const std::vector<Job>& jobs, int rounds) {
  std::vector<double> best(jobs.size());
  for (std::size_t k = 0; k < jobs.size(); ++k) best[k] = seconds(jobs[k]);
  for (int round = 0; round < rounds; ++round) {
    for (std::size_t k = 0; k < jobs.size(); ++k) {
      best[k] = std::min(best[k], seconds(jobs[k], std::max(1L, std::lround(0.002 / best[k]))));
    }
  }
  return best;
}

constexpr int kPeakRounds = 20000;
constexpr double kPeakFlops = 2.0 * kLanes * kAccumulators * kPeakRounds;
volatile double opaque = 0.5;  // keeps the compiler from working the loop out

// Independent multiply-adds that never leave the registers.
void peak() {
  const Pack factor = Pack{} + opaque;
  Pack sums[kAccumulators];
  for (Pack& sum : sums) sum = Pack{} + opaque;
  for (int round = 0; round < kPeakRounds; ++round) {
#pragma GCC unroll 32
    for (Pack& sum : sums) sum = sum * factor + factor;
  }
  Pack total = {};
  for (const Pack& sum : sums) total += sum;
  opaque = total[0] / (2 * kAccumulators);
}

// Counts useful arithmetic: no padding, and one triangle of a symmetric product.
struct CountingAlgebra : TiledAlgebra {
  using TiledAlgebra::TiledAlgebra;
  static inline double flops = 0;

  void multiply(Square& c, const Square& a, const Square& b) const {
    count(c.rows(), 2 * c.rows());
    TiledAlgebra::multiply(c, a, b);
  }
  void multiply_add(Square& c, const Square& a, const Square& b) const {
    count(c.rows(), 2 * c.rows());
    TiledAlgebra::multiply_add(c, a, b);
  }
  void symmetric_multiply_add(Square& c, const Square& a, const Square& b) const {
    count(c.rows(), c.rows() + 1);
    TiledAlgebra::symmetric_multiply_add(c, a, b);
  }
  static void count(Index size, Index third) { flops += static_cast<double>(size * size * third); }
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

Matrix gaussian(Index size, std::uint64_t stream) {
  Vector entries(size * size);
  Random(0, stream).fill_normal(entries);
  return entries.reshaped(size, size) / std::sqrt(static_cast<double>(size));
}

// Lightly damped, so that no power underflows and no sum ends early.
KoopmanSettings oscillator(Index size) {
  const Eigen::MatrixXd rotation =
      Eigen::MatrixXd(gaussian(size, 0)).householderQr().householderQ();
  KoopmanSettings settings;
  settings.nominal = 0.99 * rotation;
  return settings;
}

// A job that takes one gradient again and again.
Job gradient_job(const std::shared_ptr<KernelWorkspace>& workspace, const Matrix& point,
                 Vector& gradient) {
  gradient.resize(point.size());
  workspace->distance(point.data(), gradient.data());
  return [=]() mutable { workspace->distance(point.data(), gradient.data()); };
}

void time_gradients(const std::vector<Index>& sizes, int rounds) {
  std::vector<Job> jobs;
  std::vector<double> flops;
  for (const Index size : sizes) {
    const KoopmanSettings settings = oscillator(size);
    const Matrix point = settings.nominal + 0.005 * gaussian(size, 1);
    Vector ours;
    Vector theirs;
    jobs.push_back(
        gradient_job(KoopmanKernel(settings).workspace(Precision::kDouble), point, ours));
    jobs.push_back(
        gradient_job(std::make_shared<DenseWorkspace<StockAlgebra>>(settings), point, theirs));
    if (!ours.isApprox(theirs, 1e-9)) throw std::runtime_error("the two gradients differ");
    DenseWorkspace<CountingAlgebra> counted(settings);
    CountingAlgebra::flops = 0;
    counted.distance(point.data(), ours.data());
    flops.push_back(CountingAlgebra::flops);
  }
  jobs.emplace_back(peak);
  const std::vector<double> times = race(jobs, rounds);

  const double limit = kPeakFlops / times.back();
  std::printf(
      "Distance and gradient, T = 80, m = 2. %d doubles a register, FMA peak %.1f GFLOP/s\n\n",
      kLanes, limit / 1e9);
  std::puts("| d | tuned, µs | stock Eigen, µs | ratio | share of FMA peak |");
  std::puts("| --- | --- | --- | --- | --- |");
  for (std::size_t k = 0; k < sizes.size(); ++k) {
    const double fast = times[2 * k];
    const double slow = times[2 * k + 1];
    std::printf("| %td | %.1f | %.1f | %.1f | %.0f%% |\n", sizes[k], 1e6 * fast, 1e6 * slow,
                slow / fast, 100 * flops[k] / fast / limit);
  }
}

void time_chains(Index size, Index count) {
  constexpr Index kChains = 40;
  const auto kernel = std::make_shared<KoopmanKernel>(oscillator(size));
  const Indices all = Indices::LinSpaced(size, 0, size - 1);
  const LinearSystem system{
      Matrix::ConstMapType(kernel->nominal().data(), size, size), {}, {}, false, {80}};
  const auto [left, right] = gramian_factors(system, all, all, false, {});
  const Problem problem{kernel, kronecker_mass(left, right), {}, 0};
  const Eigen::ArrayXd above = Eigen::ArrayXd::LinSpaced(kChains, 0.5, kChains - 0.5) / kChains;
  const Vector unknown = Vector::Constant(kChains, kNaN);
  const Calibrated method{
      1 - above.pow(0.2), unknown, unknown, 0.03, 16, 0.85, 300, 1};  // Beta(1, 5)

  Matrix points(count, size * size);
  Vector distances(count);
  Draws draws{Indices::LinSpaced(kChains, 0, kChains - 1),
              Indices::LinSpaced(kChains + 1, 0, count),
              Indices::LinSpaced(count, 0, count - 1),
              {points.data(), count, size * size},
              {distances.data(), count}};
  std::vector<ChainReport> reports;
  const auto on = [&](int threads) -> Job {
    return [&, threads] { reports = run_chains(problem, method, draws, {threads, {}}); };
  };
  const std::vector<double> times = race({on(1), on(2)}, 4);
  double gradients = 0;
  for (const ChainReport& report : reports) gradients += static_cast<double>(report.gradients);
  std::printf("| %td | %td | %.0f | %.3f | %.3f | %.2f |\n", size, count, gradients, times[0],
              times[1], times[0] / times[1]);
}

}  // namespace

int main(int count, char** arguments) try {
  const bool quick = count > 1 && std::string_view(arguments[1]) == "--quick";
  const FlushDenormals flush;
  time_gradients({2, 5, 15, 16, 17, 25, 33, 50, 64, 100, 256}, quick ? 1 : 200);
  std::puts("\nCalibrated chains, Gramian shape\n");
  std::puts("| d | draws | gradients | one thread, s | two threads, s | ratio |");
  std::puts("| --- | --- | --- | --- | --- | --- |");
  for (const Index size : {2, 5, 15}) time_chains(size, quick ? 40 : 2000);
  return 0;
} catch (const std::exception& error) {
  std::fprintf(stderr, "%s\n", error.what());
  return 1;
}
