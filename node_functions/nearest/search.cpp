#include "node_functions/nearest/search.hpp"

#include <algorithm>

namespace geoshard::node::nearest {

void Search::reset(Remainder remainder) {
  queue_.clear();
  nodes_.clear();
  remainder_ = remainder;
  next_page_ = next_row_ = 0;
}

void Search::start_from_null() { reset(Remainder::kAllRows); }

void Search::start(const SearchLimits& limits) {
  limits_ = limits;
  if (index_.has_other_srid_than(ruler_.srid())) raise_for_other_srids();

  // A limit comes from a condition that a NULL or EMPTY key cannot meet.
  const bool has_max_distance = limits.max_distance < HUGE_VAL;
  if (ruler_.is_probe_empty()) {
    reset(has_max_distance ? Remainder::kNothing : Remainder::kAllRows);
    return;
  }
  reset(has_max_distance || limits.has_window() ? Remainder::kNothing : Remainder::kUnplacedRows);
  const uint32_t top = index_.has_spilled() ? kDirectory : 0;
  open(top, tree_of(top).height() - 1, 0);
}

/// A sort would measure every row that passes the filters, and fail on these however far they lie.
void Search::raise_for_other_srids() {
  for (uint32_t number = 0; number < index_.page_count(); ++number) {
    Page& page = index_.page(number);
    for (uint32_t row = 0; row < page.size(); ++row) {
      pg::check_for_interrupts();
      const Record& record = page.record(row);
      if (record.key_size == 0 || record.geometry().srid() == ruler_.srid()) continue;
      if (!filter_ || filter_(record)) ask_postgis(page, row);
    }
  }
}

void Search::push(const Entry& entry) {
  if (entry.bound > limits_.max_distance) return;
  queue_.push_back(entry);
  std::push_heap(queue_.begin(), queue_.end(), std::greater());
}

void Search::open(uint32_t page, int level, uint32_t index) {
  OpenNode& node = nodes_.emplace_back();
  node.level = level;
  node.index = index;
  ruler_.measure(tree_of(page).node(level, index), node.slots);
  enqueue_rest(page, static_cast<uint32_t>(nodes_.size() - 1));
}

void Search::enqueue_rest(uint32_t page, uint32_t node) {
  const SlotQueue& slots = nodes_[node].slots;
  if (!slots.empty()) push({ruler_.least_distance(slots.least()), Kind::kNode, page, node});
}

void Search::visit_nearest_slot(const Entry& entry) {
  OpenNode& node = nodes_[entry.item];
  const int level = node.level;
  const uint32_t slot = node.slots.pop();
  const uint32_t child = BoxTree::child(node.index, slot);
  enqueue_rest(entry.page, entry.item);

  const BoxTree& tree = tree_of(entry.page);
  if (limits_.has_window() && !limits_.admits(tree.node(level, node.index).get(slot))) return;
  if (level > 0) {
    open(entry.page, level - 1, child);
    return;
  }
  const uint32_t item = tree.ordinal(child);
  if (entry.page == kDirectory) {
    open(item, tree_of(item).height() - 1, 0);
    return;
  }

  Page& page = index_.page(entry.page);
  if (filter_ && !filter_(page.record(item))) return;
  ++rows_measured_;
  const Distance distance = ruler_.estimate(page, item);
  push(distance.is_exact
           ? Entry{distance.value, Kind::kMeasuredRow, entry.page, item}
           : Entry{std::max(distance.value, entry.bound), Kind::kEstimatedRow, entry.page, item});
}

std::optional<double> Search::ask_postgis(Page& page, uint32_t row) {
  pg::call(MemoryContextReset, scratch_);
  const pg::ContextScope scope(scratch_);
  return ruler_.ask_postgis(page, row);
}

std::optional<Neighbour> Search::next() {
  while (!queue_.empty()) {
    pg::check_for_interrupts();
    std::pop_heap(queue_.begin(), queue_.end(), std::greater());
    const Entry entry = queue_.back();
    queue_.pop_back();

    if (entry.kind == Kind::kNode) {
      visit_nearest_slot(entry);
    } else if (entry.kind == Kind::kEstimatedRow) {
      const std::optional<double> distance = ask_postgis(index_.page(entry.page), entry.item);
      push({distance.value_or(HUGE_VAL), Kind::kMeasuredRow, entry.page, entry.item});
    } else {
      return Neighbour{&index_.page(entry.page).record(entry.item),
                       entry.bound < HUGE_VAL ? std::optional(entry.bound) : std::nullopt};
    }
  }
  return next_of_remainder();
}

std::optional<Neighbour> Search::next_of_remainder() {
  if (remainder_ == Remainder::kNothing) return std::nullopt;
  const bool all = remainder_ == Remainder::kAllRows;
  for (; next_page_ < index_.page_count(); ++next_page_, next_row_ = 0) {
    if (!all && !index_.has_unplaced_rows(next_page_)) continue;
    const Page& page = index_.page(next_page_);
    while (next_row_ < (all ? page.size() : page.unplaced().size())) {
      pg::check_for_interrupts();
      const Record& record = page.record(all ? next_row_ : page.unplaced()[next_row_]);
      ++next_row_;
      if (!filter_ || filter_(record)) return Neighbour{&record, std::nullopt};
    }
  }
  return std::nullopt;
}

}  // namespace geoshard::node::nearest
