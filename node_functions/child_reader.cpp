#include "node_functions/child_reader.hpp"

#include <algorithm>

extern "C" {
#include <access/heapam.h>
#include <executor/executor.h>
#include <pgstat.h>
#include <storage/bufmgr.h>
}

namespace geoshard::node {
namespace {

/// The member that an Append's last tuple came from. Null for any other node, or if it is unknown.
PlanState* current_member(PlanState* node) {
  if (!IsA(node, AppendState)) return nullptr;
  const AppendState* append = castNode(AppendState, node);
  return append->as_nasyncplans == 0 ? append->appendplans[append->as_whichplan] : nullptr;
}

}  // namespace

ChildReader::ChildReader(PlanState* child)
    : child_(child),
      values_(list_length(child->plan->targetlist) + 1),
      nulls_(std::make_unique<bool[]>(values_.size())) {}  // NOLINT(*-c-arrays)

void ChildReader::need_column(int column) {
  if (std::ranges::find(needed_, column) == needed_.end()) needed_.push_back(column);
  columns_used_ = std::max(columns_used_, column + 1);
}

bool ChildReader::ask_child(TupleView& tuple) SERVER_STYLE {
  TupleTableSlot* slot = ExecProcNode(child_);
  if (TupIsNull(slot)) return false;
  PlanState* source = child_;
  while (PlanState* member = current_member(source)) source = member;
  if (IsA(source, SeqScanState)) {
    auto* scan = reinterpret_cast<ScanState*>(source);
    if (std::exchange(scan_, scan) != scan) is_plain_ = pg::entry([&] { return describe(scan); });
    if (is_plain_) take_rest_of_page(scan);
  }
  slot_getsomeattrs(slot, columns_used_);
  tuple = {slot->tts_values, slot->tts_isnull};
  return true;
}

/// Returns whether the scan only picks columns from a heap's tuples.
bool ChildReader::describe(const ScanState* scan) {
  const TableScanDescData* cursor = scan->ss_currentScanDesc;
  if (scan->ps.qual != nullptr || scan->ps.state->es_epq_active != nullptr || cursor == nullptr ||
      cursor->rs_rd->rd_tableam != GetHeapamTableAmRoutine() ||
      (cursor->rs_flags & SO_ALLOW_PAGEMODE) == 0) {
    return false;
  }
  // Any other expression could raise an error or have an effect, even if it is not needed.
  for (const auto* entry : pg::each<TargetEntry>(scan->ps.plan->targetlist)) {
    if (!IsA(entry->expr, Var) || castNode(Var, entry->expr)->varattno <= 0) return false;
  }

  const int spare = static_cast<int>(values_.size()) - 1;
  attributes_.clear();
  for (const int column : needed_) {
    const Expr* expression = list_nth_node(TargetEntry, scan->ps.plan->targetlist, column)->expr;
    const size_t number = castNode(Var, expression)->varattno;
    if (attributes_.size() < number) attributes_.resize(number, {.target = spare});
    if (std::exchange(attributes_[number - 1].target, column) != spare) return false;
  }

  needed_of_prefix_.clear();
  prefix_length_ = prefix_bytes_ = 0;
  for (size_t i = 0; i < attributes_.size(); ++i) {
    const FormData_pg_attribute* stored = TupleDescAttr(cursor->rs_rd->rd_att, i);
    if (stored->attlen < -1) return false;
    Attribute& attribute = attributes_[i];
    attribute.length = stored->attlen;
    attribute.alignment_mask = static_cast<uint8>(att_align_nominal(1, stored->attalign) - 1);
    attribute.by_value = stored->attbyval;
    if (prefix_length_ < i || attribute.length < 0) continue;
    attribute.offset = static_cast<int32>(att_align_nominal(prefix_bytes_, stored->attalign));
    if (attribute.target != spare) needed_of_prefix_.push_back(attribute);
    prefix_bytes_ = attribute.offset + attribute.length;
    ++prefix_length_;
  }
  return true;
}

void ChildReader::take_rest_of_page(ScanState* scan) SERVER_STYLE {
  auto* heap = reinterpret_cast<HeapScanDescData*>(scan->ss_currentScanDesc);
  page_ = BufferGetPage(heap->rs_cbuf);
  next_ = heap->rs_vistuples + heap->rs_cindex + 1;
  end_ = heap->rs_vistuples + heap->rs_ntuples;
  heap->rs_cindex = heap->rs_ntuples - 1;
  const auto count = static_cast<int>(end_ - next_);
  for (int i = 0; i < std::min(count, kLookAhead); ++i) prefetch(next_[i]);

  // The counts that the executor would have kept.
  Relation table = heap->rs_base.rs_rd;
  if (pgstat_should_count_relation(table)) table->pgstat_info->t_counts.t_tuples_returned += count;
  for (PlanState* node = child_; node != nullptr; node = current_member(node)) {
    if (node->instrument != nullptr) InstrUpdateTupleCount(node->instrument, count);
  }
}

/// For a tuple with nulls, or one that is older than some of the table's columns.
void ChildReader::deform_incomplete(const HeapTupleHeaderData* header) SERVER_STYLE {
  const char* data = reinterpret_cast<const char*>(header) + header->t_hoff;
  const bool has_nulls = (header->t_infomask & HEAP_HASNULL) != 0;
  size_t offset = 0;
  for (int i = 0; i < std::ssize(attributes_); ++i) {
    const int target = attributes_[i].target;
    if (i >= HeapTupleHeaderGetNatts(header)) {
      values_[target] = getmissingattr(scan_->ss_currentRelation->rd_att, i + 1, &nulls_[target]);
    } else if (has_nulls && att_isnull(i, header->t_bits)) {
      nulls_[target] = true;
    } else {
      offset = take(attributes_[i], data, offset);
    }
  }
}

}  // namespace geoshard::node
