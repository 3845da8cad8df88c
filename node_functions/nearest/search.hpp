#pragma once

#include <functional>

#include "node_functions/nearest/row_index.hpp"
#include "node_functions/nearest/ruler.hpp"

namespace geoshard::node::nearest {

/// Where the rows that pass the filters must lie, if that is known.
struct SearchLimits {
  double max_distance = HUGE_VAL;
  std::optional<Box> planar_window;
  std::optional<SphereBounds> sphere_window;

  [[nodiscard]] bool has_window() const { return planar_window || sphere_window; }
  [[nodiscard]] bool admits(const Box& box) const {
    return (!planar_window || planar_window->meets(box)) &&
           (!sphere_window || sphere_window->meets(sphere_bounds(box, 0)));
  }
};

struct Neighbour {
  const Record* record;  // valid until the search goes on
  std::optional<double> distance;
};

/// Returns rows one at a time, nearest first, and those at a NULL distance last.
///
/// This is the incremental search of Hjaltason and Samet, "Distance Browsing in Spatial Databases".
/// One queue holds nodes and rows under lower bounds of their distances, and the front is refined
/// until it is a row with its exact distance.
class Search {
 public:
  using Filter = std::function<bool(const Record&)>;

  /// PostGIS allocates in `scratch`, which the search resets. `filter` may be empty.
  Search(RowIndex& index, Ruler& ruler, Filter filter, MemoryContext scratch)
      : index_(index), ruler_(ruler), filter_(std::move(filter)), scratch_(scratch) {}

  /// Starts from the ruler's probe.
  void start(const SearchLimits& limits);
  void start_from_null();

  std::optional<Neighbour> next();

  [[nodiscard]] uint64_t rows_measured() const { return rows_measured_; }

 private:
  /// In the order in which they leave the queue at equal bounds.
  enum class Kind : uint8_t { kMeasuredRow, kEstimatedRow, kNode };
  static constexpr uint32_t kDirectory = UINT32_MAX;

  struct Entry {
    double bound;  // infinity for a NULL distance
    Kind kind;
    uint32_t page;
    uint32_t item;  // a row of the page, or one of nodes_

    bool operator>(const Entry& other) const {
      return bound > other.bound || (bound == other.bound && kind > other.kind);
    }
  };

  /// A node of a page's tree or of the directory, with the slots that are still to be visited.
  struct OpenNode {
    SlotQueue slots;
    int level;
    uint32_t index;
  };

  /// What is left when the queue is empty, all at a NULL distance.
  enum class Remainder : uint8_t { kNothing, kUnplacedRows, kAllRows };

  const BoxTree& tree_of(uint32_t page) {
    return page == kDirectory ? index_.directory() : index_.page(page).tree();
  }
  void reset(Remainder remainder);
  void push(const Entry& entry);
  void open(uint32_t page, int level, uint32_t index);
  void enqueue_rest(uint32_t page, uint32_t node);
  void visit_nearest_slot(const Entry& entry);
  std::optional<double> ask_postgis(Page& page, uint32_t row);
  void raise_for_other_srids();
  std::optional<Neighbour> next_of_remainder();

  RowIndex& index_;
  Ruler& ruler_;
  Filter filter_;
  MemoryContext scratch_;
  SearchLimits limits_;
  std::vector<Entry> queue_;
  std::vector<OpenNode> nodes_;
  Remainder remainder_ = Remainder::kNothing;
  uint32_t next_page_ = 0;
  uint32_t next_row_ = 0;
  uint64_t rows_measured_ = 0;
};

}  // namespace geoshard::node::nearest
