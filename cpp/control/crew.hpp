// Threads that stay together for many short jobs. Starting them anew takes as long as such a job.
#pragma once

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <cstdint>
#include <functional>
#include <mutex>

#include "runtime/parallel.hpp"

namespace koopset::design {

// Runs a task on the indices 0 .. count - 1, as `ThreadPool::run` does.
using Share = std::function<void(std::ptrdiff_t count, const std::function<Task()>& make_task)>;

class Crew {
 public:
  // Runs `lead` on one of the pool's threads. The others help with each job that it shares.
  static void run(const ThreadPool& pool, const std::function<void(const Share&)>& lead) {
    Crew crew;
    pool.run(pool.threads > 1 ? pool.threads : 1, [&]() -> Task {
      return [&](std::ptrdiff_t member) {
        if (member > 0) return crew.help();
        const AtExit dismiss{[&] { crew.announce([&] { crew.dismissed_ = true; }); }};
        lead([&](std::ptrdiff_t count, const auto& make_task) { crew.share(count, make_task); });
      };
    });
  }

 private:
  // An exception must leave no thread waiting, and none at work on a job that is gone.
  struct AtExit {
    std::function<void()> action;
    ~AtExit() { action(); }
  };

  void announce(const std::function<void()>& change) {
    const std::scoped_lock lock(mutex_);
    change();
    changed_.notify_all();
  }

  void share(std::ptrdiff_t count, const std::function<Task()>& make_task) {
    announce([&] {
      make_task_ = &make_task;
      count_ = count;
      next_ = 0;
      ++jobs_;
    });
    const AtExit gather{[&] {
      std::unique_lock lock(mutex_);
      changed_.wait(lock, [&] { return helping_ == 0; });
      make_task_ = nullptr;
    }};
    work();
  }

  void help() {
    for (std::uint64_t seen = 0;;) {
      {
        std::unique_lock lock(mutex_);
        const auto called = [&] { return dismissed_ || (make_task_ != nullptr && jobs_ > seen); };
        // A run may be cancelled before its leader has begun.
        while (!changed_.wait_for(lock, std::chrono::milliseconds(50), called)) checkpoint();
        if (dismissed_) return;
        seen = jobs_;
        ++helping_;
      }
      const AtExit leave{[&] { announce([&] { --helping_; }); }};
      work();
    }
  }

  void work() {
    const Task task = (*make_task_)();
    for (auto index = next_++; index < count_; index = next_++) {
      checkpoint();
      task(index);
    }
  }

  std::mutex mutex_;
  std::condition_variable changed_;
  const std::function<Task()>* make_task_ = nullptr;
  std::ptrdiff_t count_ = 0;
  std::atomic<std::ptrdiff_t> next_ = 0;
  std::uint64_t jobs_ = 0;
  int helping_ = 0;
  bool dismissed_ = false;
};

}  // namespace koopset::design
