#include "kernels/koopman.hpp"

#include "kernels/dense.hpp"
#include "kernels/few_rows.hpp"

namespace koopset {
namespace {

template <Algebra A>
std::unique_ptr<KernelWorkspace> on(const KoopmanSettings& settings) {
  return std::make_unique<DenseWorkspace<A>>(settings);
}

}  // namespace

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

}  // namespace koopset
