#include "cli/map/viewport.hpp"

#include <algorithm>
#include <cmath>
#include <numbers>
#include <optional>

namespace geoshard::cli {
namespace {

constexpr double kLeastHeight = 240;
constexpr double kMostHeight = 640;
constexpr double kPadding = 14;
constexpr double kUnbounded = 1e30;

double magnitude(const Bounds& box) {
  return std::max({std::abs(box.xmin), std::abs(box.ymin), std::abs(box.xmax), std::abs(box.ymax)});
}

std::optional<Bounds> extent_of(const std::vector<Bounds>& boxes) {
  std::optional<Bounds> all;
  for (const Bounds& box : boxes) {
    if (magnitude(box) > kUnbounded) continue;
    const Bounds old = all.value_or(box);
    all = {std::min(old.xmin, box.xmin), std::min(old.ymin, box.ymin), std::max(old.xmax, box.xmax),
           std::max(old.ymax, box.ymax)};
  }
  return all;
}

}  // namespace

Viewport::Viewport(const std::vector<Bounds>& boxes, bool is_in_degrees) {
  const std::optional<Bounds> extent = extent_of(boxes);
  if (!extent) return;
  const double middle_x = (extent->xmin + extent->xmax) / 2;
  const double middle_y = (extent->ymin + extent->ymax) / 2;
  // A degree of longitude gets the length that it has at the middle of the map.
  const double squeeze =
      is_in_degrees ? std::max(std::cos(middle_y * std::numbers::pi / 180), 0.2) : 1;
  // Covers are rounded outwards, so even one point has a size.
  const double least_span = std::max(1e-5 * magnitude(*extent), 1e-5);
  const double x_span = std::max((extent->xmax - extent->xmin) * squeeze, least_span);
  const double y_span = std::max(extent->ymax - extent->ymin, least_span);

  y_scale = std::min((kWidth - 2 * kPadding) / x_span, (kMostHeight - 2 * kPadding) / y_span);
  x_scale = y_scale * squeeze;
  height = std::max(std::round(y_span * y_scale + 2 * kPadding), kLeastHeight);
  shown = {middle_x - kWidth / 2 / x_scale, middle_y - height / 2 / y_scale,
           middle_x + kWidth / 2 / x_scale, middle_y + height / 2 / y_scale};
}

std::vector<double> round_numbers(double least, double most, double count, bool is_in_degrees) {
  const double rough = (most - least) / count;
  const double power = std::pow(10, std::floor(std::log10(rough)));
  const double digit = rough / power;
  double step = power * (digit <= 1 ? 1 : digit <= 2 ? 2 : digit <= 5 ? 5 : 10);
  if (is_in_degrees && rough > 20 && rough <= 60) step = rough <= 30 ? 30 : 60;
  std::vector<double> numbers;
  for (auto i = std::llround(std::ceil(least / step)); static_cast<double>(i) * step <= most; ++i) {
    numbers.push_back(static_cast<double>(i) * step);
  }
  return numbers;
}

}  // namespace geoshard::cli
