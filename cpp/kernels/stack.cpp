#include "kernels/stack.hpp"

#include <algorithm>

#include "kernels/evaluator.hpp"

namespace koopset {
namespace {

// The values of measure(evaluator, row).
Vector each_row(const Kernel& kernel, Index rows, const ThreadPool& pool, const auto& measure) {
  const Index batch = std::max<Index>(1, 4096 / kernel.nominal().size());
  Vector values(rows);
  pool.run((rows + batch - 1) / batch, [&]() -> Task {
    return [&, evaluator = std::make_shared<Evaluator>(kernel)](Index k) {
      for (Index row = k * batch; row < std::min(rows, (k + 1) * batch); ++row) {
        values[row] = measure(*evaluator, row);
      }
    };
  });
  return values;
}

}  // namespace

Vector similarities(const Kernel& kernel, const Matrix::ConstMapType& points,
                    const ThreadPool& pool) {
  return each_row(kernel, points.rows(), pool, [&](Evaluator& evaluator, Index k) {
    return evaluator.similarity(points.row(k).data());
  });
}

Vector distances(const Kernel& kernel, const Matrix::ConstMapType& points, double* gradients,
                 const ThreadPool& pool) {
  return each_row(kernel, points.rows(), pool, [&](Evaluator& evaluator, Index k) {
    const double* point = points.row(k).data();
    if (gradients == nullptr)
      return evaluator.distance(point, nullptr, Evaluator::kReported).distance();
    double* gradient = gradients + k * points.cols();
    const double d = evaluator.distance(point, gradient, Evaluator::kGradient).distance();
    const double slope = d > 0 ? 0.5 / d : 0;
    for (Index j = 0; j < points.cols(); ++j) gradient[j] *= slope;
    return d;
  });
}

}  // namespace koopset
