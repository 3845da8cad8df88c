#include "extension/core/rtree_join/filter_tasks.hpp"

#include <algorithm>
#include <queue>
#include <set>
#include <tuple>

#include "extension/core/interrupt.hpp"

namespace geoshard::rtree_join {
namespace {

/// Costs are rough guesses, whose errors cancel only over many tasks.
constexpr size_t kTasksPerWorker = 64;
constexpr size_t kMostTasksPerWorker = 512;
constexpr double kLargestPartOfShare = 1.0 / 16;

/// Mutenda and Kitsuregawa's: the vertices, times the area in common over the sum of the areas.
/// Negative if the two cannot hold a candidate.
double traversal_cost(const rtree::Branch& anchor, const rtree::Branch& partner,
                      const Reach& reach) {
  if (anchor.rows == 0 || partner.rows == 0) return -1;
  const SphereBounds near = reach.around(anchor.box);
  const SphereBounds there = footprint(partner.box, reach.on_sphere);
  if (!near.meets(there)) return -1;
  double common = 0;
  double both = 0;
  for (const Box& box : near) {
    both += box.area();
    for (const Box& other : there) common += box.intersection(other).area();
  }
  for (const Box& other : there) both += other.area();
  const double overlap = both > 0 ? common / both : 0.5;
  // Rows that lie on a line have no area, and still take time.
  return static_cast<double>(anchor.vertices + partner.vertices) * std::max(overlap, 1e-3);
}

class TaskSplitter {
 public:
  TaskSplitter(rtree::Tree& anchor, rtree::Tree& partner, const Request& request)
      : anchor_(anchor), partner_(partner), request_(request) {
    add(anchor.root(), partner.root());
    if (request.reach.joins_empties) add(anchor.empties(), partner.empties());
  }

  std::vector<FilterTask> finish() && {
    while (!open_.empty() && wants_more()) {
      check_interrupts();
      const FilterTask costliest = open_.top();
      open_.pop();
      split(costliest);
    }
    for (; !open_.empty(); open_.pop()) tasks_.push_back(open_.top());
    return std::move(tasks_);
  }

 private:
  struct IsCheaper {
    bool operator()(const FilterTask& a, const FilterTask& b) const { return a.cost < b.cost; }
  };

  [[nodiscard]] bool wants_more() const {
    const size_t workers = request_.nodes.size();
    const size_t count = tasks_.size() + open_.size();
    const double share = total_cost_ / static_cast<double>(workers);
    return workers > 1 && count < kMostTasksPerWorker * workers &&
           (count < kTasksPerWorker * workers || open_.top().cost > kLargestPartOfShare * share);
  }

  [[nodiscard]] bool can_split_partner(const rtree::Branch& partner) const {
    return request_.splits_rows && !partner.is_row();
  }

  void add(const rtree::Branch& anchor, const rtree::Branch& partner) {
    const FilterTask task{anchor, partner, traversal_cost(anchor, partner, request_.reach)};
    if (task.cost < 0) return;
    total_cost_ += task.cost;
    !anchor.is_row() || can_split_partner(partner) ? open_.push(task) : tasks_.push_back(task);
  }

  /// Opening the wider of the two keeps them alike in size, whatever their heights.
  void split(const FilterTask& task) {
    total_cost_ -= task.cost;
    const bool opens_partner =
        can_split_partner(task.partner) &&
        (task.anchor.is_row() || task.partner.box.area() > task.anchor.box.area());
    std::vector<rtree::Branch> children;
    if (opens_partner) {
      partner_.children(task.partner, Box::everything(), children);
      for (const rtree::Branch& child : children) add(task.anchor, child);
    } else {
      anchor_.children(task.anchor, Box::everything(), children);
      for (const rtree::Branch& child : children) add(child, task.partner);
    }
  }

  rtree::Tree& anchor_;
  rtree::Tree& partner_;
  const Request& request_;
  std::priority_queue<FilterTask, std::vector<FilterTask>, IsCheaper> open_;
  std::vector<FilterTask> tasks_;  // that cannot be split
  double total_cost_ = 0;
};

auto place_of(const FilterTask& task) {
  return std::tuple(task.anchor.part, task.anchor.target, task.anchor.height, task.partner.part,
                    task.partner.target, task.partner.height);
}

}  // namespace

std::vector<FilterTask> create_filter_tasks(rtree::Tree& anchor, rtree::Tree& partner,
                                            const Request& request) {
  std::vector<FilterTask> tasks = TaskSplitter(anchor, partner, request).finish();
  std::stable_sort(tasks.begin(), tasks.end(), [](const FilterTask& a, const FilterTask& b) {
    return place_of(a) < place_of(b);
  });
  return tasks;
}

void assign_filter_tasks(std::vector<FilterTask>& tasks, size_t workers) {
  std::vector<FilterTask*> by_cost;
  double mean = 0;
  for (FilterTask& task : tasks) {
    by_cost.push_back(&task);
    mean += task.cost / static_cast<double>(workers);
  }
  std::stable_sort(by_cost.begin(), by_cost.end(),
                   [](const FilterTask* a, const FilterTask* b) { return a->cost > b->cost; });

  std::set<std::pair<double, Worker>> loads;
  for (Worker worker = 0; worker < workers; ++worker) loads.emplace(0, worker);
  for (FilterTask* task : by_cost) {
    auto chosen = loads.upper_bound({mean - task->cost, kEveryWorker});
    if (chosen != loads.begin()) --chosen;
    auto entry = loads.extract(chosen);
    entry.value().first += task->cost;
    task->worker = entry.value().second;
    loads.insert(std::move(entry));
  }
}

uint64_t checksum_of(const std::vector<FilterTask>& tasks) {
  uint64_t sum = tasks.size();
  const auto mix = [&](uint64_t value) { sum = std::rotl(sum ^ value, 29) * 0x9e3779b97f4a7c15; };
  for (const FilterTask& task : tasks) {
    std::apply([&](auto... values) { (mix(values), ...); }, place_of(task));
    mix(task.worker);
  }
  return sum;
}

}  // namespace geoshard::rtree_join
