#include "cli/terminal.hpp"

#include <sys/ioctl.h>
#include <unistd.h>

#include <algorithm>
#include <iostream>
#include <mutex>

#include "cli/text.hpp"

namespace geoshard::cli {
namespace {

constexpr int kBarCells = 24;
constexpr size_t kPhaseCells = 10;

std::mutex error_output;
bool is_bar_showing = false;

void replace_bar(const std::string& text, bool is_bar) {
  const std::scoped_lock lock(error_output);
  std::cerr << (is_bar_showing ? "\r\033[K" : "") + text;
  is_bar_showing = is_bar;
}

bool can_redraw() {
  const char* kind = std::getenv("TERM");
  return isatty(STDERR_FILENO) != 0 && (kind == nullptr || std::string_view(kind) != "dumb");
}

size_t terminal_width() {
  winsize size{};
  return ioctl(STDERR_FILENO, TIOCGWINSZ, &size) == 0 && size.ws_col > 1 ? size.ws_col : 80;
}

std::string whole_percent(double share) {
  return std::to_string(static_cast<int>(100 * share)) + "%";
}

}  // namespace

void print_message(std::string_view text) { replace_bar(printable_lines(text), false); }

ProgressBar::~ProgressBar() { replace_bar("", false); }

void ProgressBar::show(const Step& step) {
  if (can_redraw()) return draw(step);
  const int tenths = static_cast<int>(10 * step.share.value_or(0));
  if (step.phase == logged_phase_ && tenths == logged_tenths_) return;
  logged_phase_ = step.phase;
  logged_tenths_ = tenths;
  print_message(printable(step.phase + (step.share ? " " + whole_percent(*step.share) : "") +
                          (step.detail.empty() ? "" : ": " + step.detail)));
}

void ProgressBar::draw(const Step& step) {
  // Without a share, a short block goes to and fro.
  constexpr int kBlock = 4;
  constexpr int kTravel = kBarCells - kBlock;
  const int first = step.share ? 0 : kTravel - std::abs(frames_++ % (2 * kTravel) - kTravel);
  const int end = step.share ? static_cast<int>(*step.share * kBarCells) : first + kBlock;

  std::string line = step.phase;
  line.resize(std::max(line.size(), kPhaseCells), ' ');
  for (int cell = 0; cell < kBarCells; ++cell) line += cell >= first && cell < end ? "█" : "░";
  if (step.share) line += " " + whole_percent(*step.share);
  const auto elapsed = (std::chrono::steady_clock::now() - start_) / std::chrono::seconds(1);
  line += "  " + std::to_string(elapsed) + " s  " + printable(step.detail);
  // A line that wraps could not be drawn over.
  replace_bar(shortened(line, terminal_width() - 1), true);
}

}  // namespace geoshard::cli
