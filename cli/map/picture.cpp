#include "cli/map/picture.hpp"

#include <algorithm>
#include <cmath>
#include <numbers>
#include <set>
#include <sstream>

#include "cli/text.hpp"

namespace geoshard::cli {
namespace {

constexpr double kMargin = 28;
constexpr double kPanelTop = 84;
constexpr double kBarPitch = 24;
constexpr size_t kMostBarsInOneColumn = 8;

constexpr const char* kPaper = "#0f1724";
constexpr const char* kPanel = "#090e17";
constexpr const char* kRule = "#1e2a3d";
constexpr const char* kInk = "#e8edf5";
constexpr const char* kFaintInk = "#8b9ab2";

std::string xml_text(std::string_view text) {
  std::string out;
  for (const char c : printable(text)) {
    out += c == '&' ? "&amp;" : c == '<' ? "&lt;" : c == '>' ? "&gt;" : std::string(1, c);
  }
  return out;
}

/// After the chosen few, each hue is a golden angle from the one before.
std::string node_colour(size_t node) {
  constexpr const char* kChosen[] = {"#4cc2ff", "#ffb938", "#ff6b9d", "#5fe3a1",
                                     "#b197fc", "#f4f07a", "#ff8354", "#d5dde8",
                                     "#3d6bff", "#9bc91f", "#e23b3b", "#12a5a0"};
  if (node < std::size(kChosen)) return kChosen[node];
  const double hue = static_cast<double>(node) * 2 * std::numbers::pi / (1 + std::numbers::phi);
  std::ostringstream colour;
  colour << '#' << std::hex;
  for (int channel = 0; channel < 3; ++channel) {
    const double wave = std::cos(hue - channel * 2 * std::numbers::pi / 3);
    colour << std::lround((node % 2 == 0 ? 170 : 140) + 85 * wave);
  }
  return colour.str();
}

/// Each dot is a line of no length with a round cap, placed relative to the one before.
std::string dot_path(const std::vector<Pixel>& dots) {
  std::set<std::pair<int, int>> in_rows;
  for (const Pixel& dot : dots) in_rows.emplace(dot.y, dot.x);
  std::string path;
  Pixel last{0, 0};
  for (const auto& [y, x] : in_rows) {
    path += "m" + std::to_string(x - last.x) + " " + std::to_string(y - last.y) + "h0";
    last = {x, y};
  }
  return path;
}

class Painter {
 public:
  Painter(const Picture& picture, const Viewport& viewport) : picture_(picture), view_(viewport) {}

  std::string paint() && {
    const double bars_top = kPanelTop + view_.height + 58;
    const double bars_end = bars_top + static_cast<double>(bars_in_a_column()) * kBarPitch;
    const double width = Viewport::kWidth + 2 * kMargin;
    const double height = bars_end + (picture_.caption.empty() ? 16 : 36);
    out_ << R"(<svg xmlns="http://www.w3.org/2000/svg" width=")" << width << R"(" height=")"
         << height << R"(" viewBox="0 0 )" << width << ' ' << height
         << R"(" font-family="Helvetica, Arial, sans-serif">)"
         << "\n<title>" << xml_text(picture_.title) << "</title>\n";
    rectangle({0, 0, width, height}, kPaper, 12);
    text(kMargin, 42, shortened(picture_.title, 60), 22, kInk, R"( font-weight="bold")");
    text(kMargin, 66, shortened(picture_.subtitle, 125), 13, kFaintInk);
    panel();
    bars(bars_top);
    text(kMargin, height - 16, shortened(printable(picture_.caption), 150), 11, kFaintInk);
    out_ << "</svg>\n";
    return out_.str();
  }

 private:
  static constexpr const char* kEnd = R"( text-anchor="end")";
  static constexpr const char* kMiddle = R"( text-anchor="middle")";

  void text(double x, double y, const std::string& words, int size, const char* colour,
            const char* style = "") {
    if (words.empty()) return;
    out_ << R"(<text x=")" << std::lround(x) << R"(" y=")" << std::lround(y) << R"(" font-size=")"
         << size << R"(" fill=")" << colour << '"' << style << '>' << xml_text(words)
         << "</text>\n";
  }

  void rectangle(const Bounds& box, const std::string& colour, int radius, const char* style = "") {
    out_ << R"(<rect x=")" << box.xmin << R"(" y=")" << box.ymin << R"(" width=")"
         << box.xmax - box.xmin << R"(" height=")" << box.ymax - box.ymin << R"(" rx=")" << radius
         << R"(" fill=")" << colour << '"' << style << "/>\n";
  }

  void path(const std::string& data, const std::string& style) {
    if (!data.empty()) out_ << "<path " << style << R"( d=")" << data << "\"/>\n";
  }

  /// An inner svg clips what it holds.
  void panel() {
    out_ << R"(<svg x=")" << kMargin << R"(" y=")" << kPanelTop << R"(" width=")"
         << Viewport::kWidth << R"(" height=")" << view_.height << "\">\n";
    rectangle({0, 0, Viewport::kWidth, view_.height}, kPanel, 6);
    const auto has_cover = [](const auto& entry) { return !entry.second.cover.empty(); };
    if (std::any_of(picture_.fragments.begin(), picture_.fragments.end(), has_cover)) {
      graticule();
      fragments();
    } else {
      text(Viewport::kWidth / 2, view_.height / 2, "No row has coordinates", 15, kFaintInk,
           kMiddle);
    }
    out_ << "</svg>\n";
  }

  void graticule() {
    const bool in_degrees = picture_.is_in_degrees;
    const auto label = [&](double value, const char* below_zero, const char* above_zero) {
      std::ostringstream digits;
      digits.precision(10);
      digits << (in_degrees ? std::abs(value) : value);
      if (in_degrees) digits << "°" << (value < 0 ? below_zero : value > 0 ? above_zero : "");
      return digits.str();
    };
    const Bounds& shown = view_.shown;
    for (const double each : round_numbers(shown.xmin, shown.xmax, 8, in_degrees)) {
      const double x = std::round(view_.x(each));
      rectangle({x, 0, x + 1, view_.height}, kRule, 0);
      if (x > Viewport::kWidth - 44) continue;
      text(x + 4, view_.height - 5, label(each, "W", "E"), 10, kFaintInk);
    }
    for (const double each : round_numbers(shown.ymin, shown.ymax, view_.height / 70, in_degrees)) {
      const double y = std::round(view_.y(each));
      rectangle({0, y, Viewport::kWidth, y + 1}, kRule, 0);
      if (y > 14 && y < view_.height - 14) text(5, y - 4, label(each, "S", "N"), 10, kFaintInk);
    }
  }

  [[nodiscard]] std::string cover_path(const std::vector<Bounds>& cover) const {
    const auto pixel = [](double value, double most) {
      return std::lround(std::clamp(value, -2.0, most + 2));
    };
    std::string data;
    for (const Bounds& box : cover) {
      const auto left = pixel(view_.x(box.xmin) - 1, Viewport::kWidth);
      const auto top = pixel(view_.y(box.ymax) - 1, view_.height);
      const auto width = pixel(view_.x(box.xmax) + 1, Viewport::kWidth) - left;
      const auto height = pixel(view_.y(box.ymin) + 1, view_.height) - top;
      data += "M" + std::to_string(left) + " " + std::to_string(top) + "h" + std::to_string(width) +
              "v" + std::to_string(height) + "h" + std::to_string(-width) + "z";
    }
    return data;
  }

  void fragments() {
    size_t dots = 0;
    bool has_shapes = false;
    for (const auto& [id, fragment] : picture_.fragments) {
      dots += fragment.dots.size();
      has_shapes |= !fragment.lines.empty() || !fragment.areas.empty();
    }
    const bool has_sample = has_shapes || dots > 0;
    // Among shapes, a dot is one that is too small to draw.
    const char* dot_size = has_shapes || dots >= 3000 ? "1.5" : dots >= 100 ? "3.5" : "7";
    for (const auto& [id, fragment] : picture_.fragments) {
      const std::string colour = node_colour(fragment.node.value_or(0));
      out_ << R"(<g class="fragment" fill=")" << colour << R"(" stroke=")" << colour
           << R"("><title>Fragment )" << id << " on "
           << (fragment.node ? xml_text(picture_.nodes[*fragment.node].name) : "every node") << ": "
           << counted(fragment.rows, "row") << "</title>\n";
      path(cover_path(fragment.cover),
           std::string(R"(class="cover" stroke="none" fill-opacity=")") +
               (has_sample ? ".17" : ".6") + '"');
      path(fragment.areas, R"(class="areas" fill-opacity=".45" stroke-width=".5")");
      path(fragment.lines, R"(class="lines" fill="none" stroke-width=".8")");
      path(dot_path(fragment.dots),
           std::string(R"(class="dots" stroke-linecap="round" stroke-width=")") + dot_size + '"');
      out_ << "</g>\n";
    }
  }

  [[nodiscard]] size_t bars_in_a_column() const {
    const size_t count = picture_.nodes.size();
    return count <= kMostBarsInOneColumn ? count : (count + 1) / 2;
  }

  void bars(double top) {
    const bool is_replicated = !picture_.fragments.begin()->second.node;
    double mean = 0;
    double most = 0;
    size_t name_length = 0;
    for (const Picture::Node& node : picture_.nodes) {
      mean += node.measure / static_cast<double>(picture_.nodes.size());
      most = std::max(most, node.measure);
      name_length = std::max(name_length, count_characters(printable(node.name)));
    }
    text(kMargin, top - 22, "Each node's " + picture_.measure, 14, kInk, R"( font-weight="bold")");
    if (!is_replicated && most > 0) {
      text(kMargin + Viewport::kWidth, top - 22,
           "Skew " + format_percent(picture_.skew) + ". The white line is the mean.", 12, kFaintInk,
           kEnd);
    }

    const bool is_wide = bars_in_a_column() == picture_.nodes.size();
    const double column_width = is_wide ? Viewport::kWidth : Viewport::kWidth / 2 - 14;
    name_length = std::min<size_t>(name_length, is_wide ? 24 : 12);
    const double name_width = 8.5 * static_cast<double>(name_length) + 14;
    const double length = column_width - name_width - (is_wide ? 300 : 170);
    for (size_t i = 0; i < picture_.nodes.size(); ++i) {
      const Picture::Node& node = picture_.nodes[i];
      const double left = kMargin + (i < bars_in_a_column() ? 0 : Viewport::kWidth - column_width);
      const double y = top + static_cast<double>(i % bars_in_a_column()) * kBarPitch;
      const double start = left + name_width;
      const auto at = [&](double measure) { return start + std::round(length * measure / most); };
      text(left, y + 4, shortened(printable(node.name), name_length), 13, kInk);
      rectangle({start, y - 7, start + length, y + 7}, kRule, 3);
      if (most > 0) {
        rectangle({start, y - 7, at(node.measure), y + 7}, node_colour(is_replicated ? 0 : i), 3,
                  R"( class="bar")");
        if (!is_replicated) rectangle({at(mean) - 1, y - 12, at(mean), y + 12}, kInk, 0);
      }
      const double right = left + column_width;
      if (is_wide)
        text(right - 190, y + 4, counted(node.fragments, "fragment"), 12, kFaintInk, kEnd);
      text(right - 68, y + 4, counted(std::llround(node.rows), "row"), 12, kFaintInk, kEnd);
      text(right, y + 4, format_bytes(node.bytes), 12, kFaintInk, kEnd);
    }
  }

  const Picture& picture_;
  const Viewport& view_;
  std::ostringstream out_;
};

}  // namespace

std::string draw_svg(const Picture& picture, const Viewport& viewport) {
  return Painter(picture, viewport).paint();
}

}  // namespace geoshard::cli
