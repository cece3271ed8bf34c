#include "kernels/stack.hpp"

#include <algorithm>

#include "kernels/ruler.hpp"

namespace koopset {
namespace {

// The values of measure(ruler, row).
Vector each_row(const Kernel& kernel, Index rows, const Team& team, const auto& measure) {
  const Index batch = std::max<Index>(1, 4096 / kernel.nominal().size());
  Vector values(rows);
  team.run((rows + batch - 1) / batch, [&]() -> Task {
    return [&, ruler = std::make_shared<Ruler>(kernel)](Index k) {
      for (Index row = k * batch; row < std::min(rows, (k + 1) * batch); ++row) {
        values[row] = measure(*ruler, row);
      }
    };
  });
  return values;
}

}  // namespace

Vector similarities(const Kernel& kernel, const Matrix::ConstMapType& points, const Team& team) {
  return each_row(kernel, points.rows(), team,
                  [&](Ruler& ruler, Index k) { return ruler.similarity(points.row(k).data()); });
}

Vector distances(const Kernel& kernel, const Matrix::ConstMapType& points, double* gradients,
                 const Team& team) {
  return each_row(kernel, points.rows(), team, [&](Ruler& ruler, Index k) {
    const double* point = points.row(k).data();
    if (gradients == nullptr) return ruler.distance(point, nullptr, Ruler::kReported).distance();
    double* gradient = gradients + k * points.cols();
    const double d = ruler.distance(point, gradient, Ruler::kGradient).distance();
    const double slope = d > 0 ? 0.5 / d : 0;
    for (Index j = 0; j < points.cols(); ++j) gradient[j] *= slope;
    return d;
  });
}

}  // namespace koopset
