#pragma once

// Standard error, which takes messages and progress. Results go to standard output.

#include <chrono>
#include <optional>
#include <string>
#include <string_view>

namespace geoshard::cli {

/// Takes the place of a bar that is showing. Any thread may call it.
void print_message(std::string_view text);

struct Step {
  std::string phase;
  /// How much of the phase is done, from 0 to 1, if that is known.
  std::optional<double> share;
  std::string detail;
};

/// A bar on a terminal. Elsewhere, a line for each phase and for each tenth of it.
class ProgressBar {
 public:
  ProgressBar() = default;
  /// Takes the bar away.
  ~ProgressBar();
  ProgressBar(const ProgressBar&) = delete;
  ProgressBar& operator=(const ProgressBar&) = delete;

  void show(const Step& step);

 private:
  void draw(const Step& step);

  std::chrono::steady_clock::time_point start_ = std::chrono::steady_clock::now();
  int frames_ = 0;
  std::string logged_phase_;
  int logged_tenths_ = 0;
};

}  // namespace geoshard::cli
