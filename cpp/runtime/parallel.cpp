#include "runtime/parallel.hpp"

#include <algorithm>
#include <atomic>
#include <chrono>
#include <exception>
#include <future>
#include <vector>

#ifdef _OPENMP
#include <omp.h>
#endif

#include "runtime/denormals.hpp"

namespace koopset {
namespace {

struct Cancelled : std::exception {};

thread_local const std::atomic<bool>* stop_flag = nullptr;

class Run {
 public:
  Run(std::ptrdiff_t count, const std::function<Task()>& make_task)
      : count_(count), make_task_(make_task) {}

  // No exception may leave an OpenMP region, so each is carried out in `error_`.
  void work() noexcept {
    const FlushDenormals flush;
    const auto* outer = stop_flag;
    stop_flag = &stop_;
    try {
      const Task task = make_task_();
      for (auto index = next_++; index < count_ && !stop_; index = next_++) task(index);
    } catch (...) {
      fail();
    }
    stop_flag = outer;
  }

  void fail() noexcept {
    if (!stop_.exchange(true)) error_ = std::current_exception();
  }

  void rethrow() const {
    if (error_) std::rethrow_exception(error_);
  }

 private:
  std::ptrdiff_t count_;
  const std::function<Task()>& make_task_;
  std::atomic<std::ptrdiff_t> next_ = 0;
  std::atomic<bool> stop_ = false;
  std::exception_ptr error_;
};

void work_together(Run& run, int threads) {
#ifdef _OPENMP
  // libgomp spins at the start of a team, and so keeps a new thread off the leader's core for some
  // milliseconds. It sleeps instead if the team outnumbers the cores, so one member stays idle.
#pragma omp parallel num_threads(threads > 1 ? threads + 1 : 1)
  if (omp_get_thread_num() < threads) run.work();
#else
  std::vector<std::future<void> > helpers(threads - 1);
  for (auto& helper : helpers) helper = std::async(std::launch::async, [&] { run.work(); });
  run.work();
#endif
}

}  // namespace

void checkpoint() {
  if (stop_flag != nullptr && stop_flag->load(std::memory_order_relaxed)) throw Cancelled{};
}

void ThreadPool::run(std::ptrdiff_t count, const std::function<Task()>& make_task) const {
  if (count == 0) return;
  Run run(count, make_task);
  if (threads == 0) {
    run.work();
  } else {
    // libgomp ties a thread pool to the thread that opened it. A fresh leader takes its pool with
    // it when it ends, so a process forked later inherits no dead pool to wait on.
    const auto size = static_cast<int>(std::min<std::ptrdiff_t>(threads, count));
    auto leader = std::async(std::launch::async, [&] { work_together(run, size); });
    try {
      while (leader.wait_for(std::chrono::milliseconds(50)) != std::future_status::ready) {
        if (poll) poll();
      }
    } catch (...) {
      run.fail();
    }
    leader.get();
  }
  run.rethrow();
}

}  // namespace koopset
