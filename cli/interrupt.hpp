#pragma once

#include <array>
#include <atomic>
#include <csignal>

#include "cli/failure.hpp"

namespace geoshard::cli {

/// While one exists, a signal to end is only noted, so that work can be undone. A second Ctrl-C
/// ends the process all the same.
class InterruptScope {
 public:
  InterruptScope() {
    for (size_t i = 0; i < kSignals.size(); ++i) {
      sigaction(kSignals[i], nullptr, &previous_[i]);
      if (previous_[i].sa_handler == SIG_IGN) continue;  // as under nohup
      struct sigaction action {};
      action.sa_handler = [](int) { has_signal = true; };
      action.sa_flags = static_cast<int>(SA_RESTART | (kSignals[i] == SIGINT ? SA_RESETHAND : 0));
      sigaction(kSignals[i], &action, nullptr);
    }
  }
  ~InterruptScope() {
    for (size_t i = 0; i < kSignals.size(); ++i) sigaction(kSignals[i], &previous_[i], nullptr);
  }
  InterruptScope(const InterruptScope&) = delete;
  InterruptScope& operator=(const InterruptScope&) = delete;

  static bool is_interrupted() { return has_signal; }
  static void check() {
    if (has_signal) throw Failure("interrupted", Exit::kInterrupted);
  }

 private:
  static constexpr std::array kSignals{SIGINT, SIGTERM, SIGHUP};
  static inline std::atomic<bool> has_signal = false;

  std::array<struct sigaction, kSignals.size()> previous_{};
};

}  // namespace geoshard::cli
