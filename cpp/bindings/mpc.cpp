#include <memory>
#include <mutex>
#include <tuple>

#include "bindings/common.hpp"
#include "mpc/planner.hpp"

namespace koopset::bindings {
namespace {

mpc::Watch watch_for_signals(double limit) {
  return {limit, [] {
            const InPython scope;
            if (PyErr_CheckSignals() != 0) throw py::error_already_set();
          }};
}

mpc::Problem mpc_problem(const py::kwargs& parts) {
  const auto matrix = [&](const char* name) { return parts[name].cast<Matrix>(); };
  const auto vector = [&](const char* name) { return parts[name].cast<Vector>(); };
  const auto region = [&](const char* name) {
    const Matrix rows = matrix(name);
    return mpc::Region{rows.row(0), rows.row(1)};
  };
  std::optional<mpc::Relifted> relifted;
  if (!parts["relifted"].is_none())
    relifted = {parts["relifted"].cast<Dynamics>(), vector("theta")};
  return {.dynamics = parts["dynamics"].cast<Dynamics>(),
          .models = matrix("models"),
          .relifted = relifted,
          .horizon = parts["horizon"].cast<Index>(),
          .chosen = parts["chosen"].cast<std::vector<Index>>(),
          .gain = matrix("gain"),
          .decoder = matrix("decoder"),
          .offset = vector("offset"),
          .inner = matrix("inner"),
          .last = matrix("last"),
          .hard = parts["hard"].cast<Index>(),
          .soft = parts["soft"].cast<Index>(),
          .state_terms = parts["state_terms"].cast<Index>(),
          .slack_weights = vector("slack_weights"),
          .inner_aims = matrix("inner_aims"),
          .last_aims = matrix("last_aims"),
          .gain_alone = matrix("gain_alone"),
          .seeks_rest = parts["seeks_rest"].cast<bool>(),
          .tail = parts["tail"].cast<double>(),
          .rate = parts["rate"].cast<double>(),
          .heeds_noise = parts["heeds_noise"].cast<bool>(),
          .window = region("window"),
          .inputs = region("inputs"),
          .readings = region("readings"),
          .farthest = parts["farthest"].cast<double>(),
          .importance = matrix("importance"),
          .usual = parts["usual"].cast<double>(),
          .leverage = matrix("leverage"),
          .caution = parts["caution"].cast<double>()};
}

class MpcPlanner {
 public:
  explicit MpcPlanner(const py::kwargs& parts) {
    mpc::Watch watch = watch_for_signals(kInfinity);
    const FlushDenormals flush;
    planner_ = std::make_unique<mpc::Planner>(mpc_problem(parts), watch);
  }

  double growth() const { return planner_->growth(); }

  py::tuple plan(mpc::Memory& memory, const Array& state, const Array& measured,
                 const Array& previous, const Array& targets, const Array& known,
                 const Array& limits, bool rested, Index most_steps, double seconds) {
    const auto flat = [](const Array& a) { return Vector::ConstMapType(a.data(), a.size()); };
    const mpc::Request request{flat(state),    flat(measured),  flat(previous), rows_of(targets),
                               rows_of(known), rows_of(limits), most_steps,     rested};
    mpc::Outcome out;
    {
      const py::gil_scoped_release no_gil;
      const std::scoped_lock one_at_a_time(mutex_);
      const FlushDenormals flush;
      mpc::Watch watch = watch_for_signals(seconds);
      out = planner_->plan(request, memory, watch);
    }
    return py::make_tuple(static_cast<int>(out.status), out.steps, std::move(out.inputs),
                          std::move(out.readings), std::move(out.costs), out.cost,
                          std::move(out.slack), out.scenarios, out.extrapolation, out.contradiction,
                          out.idle);
  }

 private:
  std::unique_ptr<mpc::Planner> planner_;
  std::mutex mutex_;
};

// Every field, for pickling.
auto mpc_memory_parts(mpc::Memory& m) {
  return std::tie(m.state, m.z, m.measured, m.means, m.disturbances, m.errors, m.drives,
                  m.guide.gains, m.guide.path, m.expected, m.target, m.plant.nearest, m.plant.idle,
                  m.plans.nearest, m.plans.idle, m.decisive);
}

py::tuple mpc_memory_saved(mpc::Memory memory) {
  return std::apply([](const auto&... part) { return py::make_tuple(part...); },
                    mpc_memory_parts(memory));
}

mpc::Memory mpc_memory_of(const py::tuple& saved) {
  mpc::Memory memory;
  std::size_t k = 0;
  std::apply(
      [&]<class... Part>(Part&... part) { ((part = saved[k++].template cast<Part>()), ...); },
      mpc_memory_parts(memory));
  return memory;
}

void bind_mpc(py::module_& module) {
  py::class_<mpc::Memory>(module, "MpcMemory", py::module_local())
      .def(py::init<>())
      .def(py::pickle(&mpc_memory_saved, &mpc_memory_of));
  py::class_<MpcPlanner>(module, "MpcPlanner", py::module_local())
      .def(py::init<const py::kwargs&>())
      .def("growth", &MpcPlanner::growth)
      .def("plan", &MpcPlanner::plan);
}

const Binding mpc_names(bind_mpc);

}  // namespace
}  // namespace koopset::bindings
