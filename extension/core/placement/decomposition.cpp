#include "extension/core/placement/decomposition.hpp"

#include <algorithm>
#include <bit>
#include <cmath>
#include <numeric>

#include "extension/core/interrupt.hpp"

namespace geoshard {
namespace {

/// A position as one number. Each pair of bits is a level of the curve, and the row identity
/// supplies further levels below its last.
__extension__ using Code = unsigned __int128;

constexpr uint64_t kSignBit = uint64_t{1} << 63;
constexpr size_t kMostCellsInAPass = size_t{1} << 17;

Code code_of(const Position& position) {
  return Code{static_cast<uint64_t>(position.key) ^ kSignBit} << 64 |
         static_cast<uint64_t>(position.row_id);
}

Position position_of(Code code) {
  return {static_cast<int64_t>(static_cast<uint64_t>(code >> 64) ^ kSignBit),
          static_cast<int64_t>(static_cast<uint64_t>(code))};
}

int bit_width(Code code) {
  const auto high = static_cast<uint64_t>(code >> 64);
  return static_cast<int>(high != 0 ? 64 + std::bit_width(high)
                                    : std::bit_width(static_cast<uint64_t>(code)));
}

struct Cell {
  Code first = ~Code{0};
  Code last = 0;
  double weight = 0;
  uint64_t rows = 0;

  void add(Code code, double row_weight) {
    first = std::min(first, code);
    last = std::max(last, code);
    weight += row_weight;
    ++rows;
  }
};

/// The cells that hold rows, in order: small ones near the cuts, large ones elsewhere.
/// Boundary i lies before cell i.
class Cells {
 public:
  explicit Cells(const Rescan<WeightedRow>& rows) : rows_(rows) {
    Cell all;
    rows_([&](std::span<const WeightedRow> chunk) {
      for (const WeightedRow& row : chunk) all.add(code_of(row.position), row.weight);
    });
    row_count_ = all.rows;
    replace_cells({&all, 1});
  }

  [[nodiscard]] size_t size() const { return cells_.size(); }
  [[nodiscard]] const Cell& operator[](size_t i) const { return cells_[i]; }
  [[nodiscard]] double weight_before(size_t boundary) const { return before_[boundary]; }
  [[nodiscard]] double total() const { return before_.back(); }

  [[nodiscard]] size_t nearest_boundary(double weight) const {
    const size_t below = boundary_below(weight);
    const bool is_next = below < size() && before_[below + 1] - weight < weight - before_[below];
    return is_next ? below + 1 : below;
  }

  /// Divides cells until each of the ascending `targets` falls in a single row.
  void refine(std::span<const double> targets) {
    const int first_levels = initial_order(row_count_);
    const int further_levels = std::max(1, final_order(row_count_) - first_levels);
    for (int levels = first_levels; refine(targets, levels);) levels = further_levels;
  }

 private:
  /// Divides, by so many levels, each cell of several rows that a target falls in. Returns false if
  /// there is none.
  bool refine(std::span<const double> targets, int levels) {
    std::vector<size_t> crowded;
    for (const double target : targets) {
      const size_t i = boundary_below(target);
      if (i == size() || cells_[i].first == cells_[i].last) continue;
      if (crowded.empty() || crowded.back() != i) crowded.push_back(i);
    }
    if (crowded.empty()) return false;
    while (levels > 1 && crowded.size() << 2 * levels > kMostCellsInAPass) --levels;

    std::vector<Cell> all = divide(crowded, levels);
    for (const size_t i : crowded) cells_[i].rows = 0;
    all.insert(all.end(), cells_.begin(), cells_.end());
    replace_cells(all);
    return true;
  }

  [[nodiscard]] size_t boundary_below(double weight) const {
    return std::upper_bound(before_.begin() + 1, before_.end(), weight) - (before_.begin() + 1);
  }

  /// The levels that all of a cell's rows share are skipped, so that a cluster costs no passes.
  [[nodiscard]] std::vector<Cell> divide(const std::vector<size_t>& crowded, int levels) const {
    struct Division {
      Code first;
      Code last;
      int shift;
      size_t first_part;

      [[nodiscard]] size_t part(Code code) const {
        return first_part + static_cast<size_t>((code >> shift) - (first >> shift));
      }
    };
    std::vector<Division> divisions;
    size_t part_count = 0;
    for (const size_t i : crowded) {
      const Cell& cell = cells_[i];
      const int depth = (bit_width(cell.first ^ cell.last) + 1) / 2;
      divisions.push_back({cell.first, cell.last, 2 * std::max(0, depth - levels), part_count});
      part_count = divisions.back().part(cell.last) + 1;
    }

    std::vector<Cell> parts(part_count);
    rows_([&](std::span<const WeightedRow> chunk) {
      check_interrupts();
      for (const WeightedRow& row : chunk) {
        const Code code = code_of(row.position);
        const auto found = std::partition_point(divisions.begin(), divisions.end(),
                                                [&](const Division& d) { return d.last < code; });
        if (found != divisions.end() && found->first <= code) {
          parts[found->part(code)].add(code, row.weight);
        }
      }
    });
    return parts;
  }

  void replace_cells(std::span<const Cell> cells) {
    cells_.clear();
    for (const Cell& cell : cells) {
      if (cell.rows > 0) cells_.push_back(cell);
    }
    std::sort(cells_.begin(), cells_.end(),
              [](const Cell& a, const Cell& b) { return a.first < b.first; });
    before_.assign(1, 0);
    for (const Cell& cell : cells_) before_.push_back(before_.back() + cell.weight);
  }

  const Rescan<WeightedRow>& rows_;
  uint64_t row_count_;
  std::vector<Cell> cells_;
  std::vector<double> before_;
};

/// No cut can divide a row, so each misses its target. Every `nodes`-th cut lies between the same
/// two nodes; this shifts those, two at a time, until their misses cancel.
void cancel_misses(const Cells& cells, std::span<const double> targets, size_t first, size_t nodes,
                   std::vector<size_t>& cuts) {
  constexpr size_t kTries = 256;
  const double share = targets.front();
  const double tolerance = cells.total() / static_cast<double>(nodes) * 1e-7;
  const auto miss = [&](size_t cut, size_t at) { return cells.weight_before(at) - targets[cut]; };

  double sum = 0;
  for (size_t cut = first; cut < cuts.size(); cut += nodes) sum += miss(cut, cuts[cut]);
  // Under half a share, so that cuts cannot pass each other.
  const double leeway = std::clamp(std::abs(sum), share / 50, share / 3);

  for (size_t a = first, b = a + nodes; b < cuts.size(); a = b, b += nodes) {
    const size_t origin = cuts[a];
    const double others = sum - miss(a, origin) - miss(b, cuts[b]);
    for (size_t step = 0; step < kTries && std::abs(sum) > tolerance; ++step) {
      const size_t at_a = step % 2 == 0 ? origin + step / 2 : origin - (step + 1) / 2;
      if (at_a > cells.size() || (step > 0 && std::abs(miss(a, at_a)) > leeway)) continue;
      const double wanted = std::clamp(-others - miss(a, at_a), -leeway, leeway);
      const size_t at_b = cells.nearest_boundary(targets[b] + wanted);
      const double new_sum = others + miss(a, at_a) + miss(b, at_b);
      if (std::abs(miss(b, at_b)) > 1.25 * leeway || std::abs(new_sum) > 0.9 * std::abs(sum)) {
        continue;
      }
      cuts[a] = at_a;
      cuts[b] = at_b;
      sum = new_sum;
    }
  }
}

/// The `nth` of `count` starts, counted from one, that share the gap before `boundary`.
Position start_in_gap(const Cells& cells, size_t boundary, size_t nth, size_t count,
                      int64_t key_limit) {
  const Position low = boundary > 0 ? position_of(cells[boundary - 1].last) : Position{};
  const Position high =
      boundary < cells.size() ? position_of(cells[boundary].first) : Position{key_limit, 0};
  if (high <= low) return boundary > 0 ? Position{low.key, low.row_id + 1} : high;
  const uint64_t keys = static_cast<uint64_t>(high.key) - static_cast<uint64_t>(low.key);
  if (keys <= count) return high;
  return {static_cast<int64_t>(static_cast<uint64_t>(low.key) + keys / (count + 1) * nth), 0};
}

}  // namespace

int final_order(uint64_t rows) {
  const int ceil_log2 = static_cast<int>(std::bit_width(std::max<uint64_t>(rows, 1) - 1));
  return (ceil_log2 + 1) / 2 + 1;
}

int initial_order(uint64_t rows) { return (final_order(rows) + 1) / 2; }

std::vector<Segment> decompose(const Rescan<WeightedRow>& rows, int count, int nodes,
                               int64_t key_limit) {
  std::vector<Segment> segments{{kFirstPosition, 0}};
  if (count == 1) return segments;

  Cells cells(rows);
  std::vector<double> targets;
  for (int i = 1; i < count; ++i) targets.push_back(cells.total() * i / count);
  cells.refine(targets);

  std::vector<size_t> cuts;
  for (const double target : targets) cuts.push_back(cells.nearest_boundary(target));
  for (int node = 0; node < nodes; ++node) cancel_misses(cells, targets, node, nodes, cuts);

  for (size_t i = 0; i < cuts.size(); ++i) {
    const auto [first, end] = std::equal_range(cuts.begin(), cuts.end(), cuts[i]);
    const size_t nth = i - (first - cuts.begin()) + 1;
    const Position start = start_in_gap(cells, cuts[i], nth, end - first, key_limit);
    if (segments.back().start == start) segments.pop_back();
    segments.push_back({start, static_cast<int>((i + 1) % nodes)});
  }
  return segments;
}

std::vector<std::optional<Position>> cut_in_proportion(const Rescan<WeightedRow>& rows,
                                                       std::span<const double> shares) {
  Cells cells(rows);
  const double whole = std::accumulate(shares.begin(), shares.end(), 0.0);
  std::vector<double> targets(shares.size() - 1);
  std::partial_sum(shares.begin(), shares.end() - 1, targets.begin());
  for (double& target : targets) target *= cells.total() / whole;
  cells.refine(targets);

  std::vector<std::optional<Position>> starts(shares.size());
  size_t begin = 0;
  for (size_t i = 0; i < shares.size(); ++i) {
    const size_t end = i < targets.size() ? cells.nearest_boundary(targets[i]) : cells.size();
    if (end == begin) continue;
    starts[i] = begin == 0 ? kFirstPosition : start_in_gap(cells, begin, 1, 1, 0);
    begin = end;
  }
  return starts;
}

}  // namespace geoshard
