#include "bindings/common.hpp"
#include "kernels/koopman.hpp"
#include "kernels/stack.hpp"
#include "kernels/trace.hpp"
#include "kernels/trajectory.hpp"

namespace koopset::bindings {
namespace {

void bind_kernels(py::module_& module) {
  py::class_<Kernel, std::shared_ptr<Kernel>>(module, "Kernel", py::module_local())
      .def("similarities",
           [](const Kernel& kernel, const Array& stack, int threads) {
             const py::gil_scoped_release no_gil;
             return similarities(kernel, rows_of(stack), watched(threads));
           })
      .def("distances",
           [](const Kernel& kernel, const Array& stack, int threads) {
             const py::gil_scoped_release no_gil;
             return distances(kernel, rows_of(stack), nullptr, watched(threads));
           })
      .def("gradients", [](const Kernel& kernel, const Array& stack, int threads) {
        std::pair<Vector, Array> result{{}, Array({stack.shape(0), stack.shape(1)})};
        {
          const py::gil_scoped_release no_gil;
          result.first =
              distances(kernel, rows_of(stack), result.second.mutable_data(), watched(threads));
        }
        return result;
      });

  module.attr("infinite_horizon") = kInfiniteHorizon;
  module.def(
      "koopman_kernel",
      [](const Matrix& nominal, int order, const Horizons& horizons, double discount,
         const Matrix& initial, const Matrix& readout, bool whitens,
         const std::vector<Index>& free_rows) -> std::shared_ptr<Kernel> {
        return std::make_shared<KoopmanKernel>(KoopmanSettings{
            nominal, order, horizons, discount, initial, readout, whitens, free_rows});
      },
      "nominal"_a, "order"_a, "horizons"_a, "discount"_a, "initial"_a, "readout"_a, "whitens"_a,
      "free_rows"_a);

  module.def(
      "trace_kernel",
      [](const Vector& nominal) -> std::shared_ptr<Kernel> {
        return std::make_shared<TraceKernel>(nominal);
      },
      "nominal"_a);

  module.def(
      "trajectory_kernel",
      [](const Vector& nominal, Index series, Index length, Index spacing, Index states, int order,
         int feature, double bandwidth, int degree) -> std::shared_ptr<Kernel> {
        return std::make_shared<TrajectoryKernel>(
            nominal, TrajectorySettings{series, length, spacing, states, order,
                                        static_cast<Feature>(feature), bandwidth, degree});
      },
      "nominal"_a, "series"_a, "length"_a, "spacing"_a, "states"_a, "order"_a, "feature"_a,
      "bandwidth"_a, "degree"_a);
}

const Binding kernel_names(bind_kernels);

}  // namespace
}  // namespace koopset::bindings
