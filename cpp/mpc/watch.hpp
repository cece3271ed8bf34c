// The clock of one plan: its time limit, and a look for Ctrl-C now and then.
#pragma once

#include <chrono>
#include <functional>
#include <utility>

namespace koopset::mpc {

class Watch {
 public:
  // `poll` throws to cancel the plan.
  Watch(double limit, std::function<void()> poll) : limit_(limit), poll_(std::move(poll)) {}

  // Long loops call this. It returns whether the time is up.
  bool tick() {
    const double now = std::chrono::duration<double>(Clock::now() - start_).count();
    if (poll_ && now > polled_ + kPollSeconds) {
      polled_ = now;
      poll_();
    }
    return now > limit_;
  }

 private:
  using Clock = std::chrono::steady_clock;
  static constexpr double kPollSeconds = 0.05;

  Clock::time_point start_ = Clock::now();
  double limit_, polled_ = 0;
  std::function<void()> poll_;
};

}  // namespace koopset::mpc
