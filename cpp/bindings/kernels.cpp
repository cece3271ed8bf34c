#include <algorithm>

#include "bindings/common.hpp"
#include "kernels/koopman.hpp"
#include "kernels/ruler.hpp"
#include "kernels/trace.hpp"
#include "kernels/trajectory.hpp"

namespace koopset::bindings {
namespace {

// Calls visit(ruler, row) for each row of a stack, without the GIL.
void for_each_row(const Kernel& kernel, Index rows, int threads, const auto& visit) {
  const Index batch = std::max<Index>(1, 4096 / kernel.nominal().size());
  const py::gil_scoped_release no_gil;
  watched(threads).run((rows + batch - 1) / batch, [&]() -> Task {
    return [&, ruler = std::make_shared<Ruler>(kernel)](Index k) {
      for (Index row = k * batch; row < std::min(rows, (k + 1) * batch); ++row) visit(*ruler, row);
    };
  });
}

Vector similarities(const Kernel& kernel, const Array& stack, int threads) {
  const auto points = rows_of(stack);
  Vector out(points.rows());
  for_each_row(kernel, points.rows(), threads,
               [&](Ruler& ruler, Index k) { out[k] = ruler.similarity(points.row(k).data()); });
  return out;
}

Vector distances(const Kernel& kernel, const Array& stack, int threads) {
  const auto points = rows_of(stack);
  Vector out(points.rows());
  for_each_row(kernel, points.rows(), threads, [&](Ruler& ruler, Index k) {
    out[k] = ruler.distance(points.row(k).data(), nullptr, Ruler::kReported).distance();
  });
  return out;
}

std::pair<Vector, Array> gradients(const Kernel& kernel, const Array& stack, int threads) {
  const auto points = rows_of(stack);
  Vector values(points.rows());
  Array result({points.rows(), points.cols()});
  Matrix::MapType out(result.mutable_data(), points.rows(), points.cols());
  for_each_row(kernel, points.rows(), threads, [&](Ruler& ruler, Index k) {
    values[k] = ruler.distance(points.row(k).data(), &out(k, 0), Ruler::kGradient).distance();
    out.row(k) *= values[k] > 0 ? 0.5 / values[k] : 0;
  });
  return {values, result};
}

}  // namespace

void bind_kernels(py::module_& module) {
  py::class_<Kernel, std::shared_ptr<Kernel>>(module, "Kernel", py::module_local())
      .def("similarities", similarities)
      .def("distances", distances)
      .def("gradients", gradients);

  module.def(
      "koopman_kernel",
      [](const Matrix& nominal, int order, std::int64_t horizon, double discount,
         const Matrix& initial, const Matrix& readout, bool whitens) -> std::shared_ptr<Kernel> {
        return std::make_shared<KoopmanKernel>(
            KoopmanSettings{nominal, order, horizon, discount, initial, readout, whitens});
      });

  module.def("trace_kernel", [](const Vector& nominal) -> std::shared_ptr<Kernel> {
    return std::make_shared<TraceKernel>(nominal);
  });

  module.def("trajectory_kernel",
             [](const Vector& nominal, Index series, Index length, Index spacing, Index states,
                int order, int feature, double bandwidth, int degree) -> std::shared_ptr<Kernel> {
               return std::make_shared<TrajectoryKernel>(
                   nominal, TrajectorySettings{series, length, spacing, states, order,
                                               static_cast<Feature>(feature), bandwidth, degree});
             });
}

}  // namespace koopset::bindings
