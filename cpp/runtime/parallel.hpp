// Runs independent tasks on worker threads while the caller stays free to watch for Ctrl-C.
#pragma once

#include <cstddef>
#include <functional>

namespace koopset {

using Task = std::function<void(std::ptrdiff_t)>;

struct ThreadPool {
  int threads = 0;             // 0 runs short work on the calling thread, unwatched
  std::function<void()> poll;  // called on the calling thread every 50 ms; throws to cancel

  // Each thread calls `make_task` once, for a task that owns its workspace, and runs that task on
  // some of the indices 0 .. count - 1. The first exception stops the rest and is rethrown here.
  void run(std::ptrdiff_t count, const std::function<Task()>& make_task) const;

  void run_once(const std::function<void()>& job) const {
    run(1, [&] { return [&](std::ptrdiff_t) { job(); }; });
  }
};

// Unwinds the current task if its run has been cancelled. Long loops call this.
void checkpoint();

}  // namespace koopset
