#include "kernels/koopman.hpp"

#include "kernels/dense.hpp"
#include "kernels/few_rows.hpp"

namespace koopset {
namespace {

constexpr Index kLeastSingle = 7;  // below this, a product waits on latency and not on arithmetic

template <Algebra A>
std::unique_ptr<KernelWorkspace> on(const KoopmanSettings& settings) {
  return std::make_unique<DenseWorkspace<A>>(settings);
}

}  // namespace

Matrix whitened_nominal(const KoopmanSettings& settings, double factor) {
  const TiledAlgebra algebra(settings.nominal.rows());
  Matrix center = load(algebra, settings.nominal);
  assign_scaled(center, factor, center);
  if (settings.whitens) {
    Matrix half = algebra.zero();
    algebra.multiply(half, load(algebra, settings.readout), center);
    algebra.multiply(center, half, load(algebra, settings.initial));
  }
  assign_scaled(center, std::exp(-settings.discount / 2), center);
  return algebra.view(center);
}

std::unique_ptr<KernelWorkspace> KoopmanKernel::workspace(Precision precision) const {
  if (precision == Precision::kExtended) return on<PlainAlgebra<DoubleDouble>>(settings_);
  if (few_rows_pay(settings_)) return few_rows_workspace(settings_);
  switch (settings_.nominal.rows()) {
    case 2:
      return on<FixedAlgebra<2>>(settings_);
    case 3:
      return on<FixedAlgebra<3>>(settings_);
    case 4:
      return on<FixedAlgebra<4>>(settings_);
    case 5:
      return on<FixedAlgebra<5>>(settings_);
    case 6:
      return on<FixedAlgebra<6>>(settings_);
    default:
      return on<TiledAlgebra>(settings_);
  }
}

std::unique_ptr<KernelWorkspace> KoopmanKernel::single_precision() const {
  if (settings_.nominal.rows() < kLeastSingle || few_rows_pay(settings_)) return nullptr;
  return on<TiledAlgebraOf<float>>(settings_);
}

}  // namespace koopset
