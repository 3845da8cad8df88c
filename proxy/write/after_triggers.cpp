#include "proxy/write/after_triggers.hpp"

#include <algorithm>
#include <deque>
#include <map>
#include <unordered_map>
#include <vector>

extern "C" {
#include <access/heapam.h>
#include <access/xact.h>
#include <catalog/pg_trigger.h>
#include <executor/executor.h>
#include <storage/bufmgr.h>
#include <utils/fmgroids.h>
#include <utils/rel.h>
#include <utils/snapmgr.h>
}

namespace geoshard::proxy {
namespace {

/// An image is stored and deleted by these commands, whichever are running.
constexpr CommandId kStoredBy = FirstCommandId;
constexpr CommandId kDeletedBy = FirstCommandId + 1;

constexpr int64_t kNoRow = 0;

/// One shell's, in the order in which they were stored.
class Images {
 public:
  void add(const ItemPointerData& tid, int64_t row_id) {
    const SubTransactionId current = GetCurrentSubTransactionId();
    if (starts_.empty() || starts_.back().first < current)
      starts_.emplace_back(current, all_.size());
    all_.push_back({tid, row_id});
  }

  /// The row's last image, or null. Only updates and deletes ask, so a load builds no index.
  const ItemPointerData* find(int64_t row_id) {
    for (; indexed_ < all_.size(); ++indexed_) {
      if (all_[indexed_].row_id != kNoRow) by_row_[all_[indexed_].row_id] = indexed_;
    }
    const auto found = by_row_.find(row_id);
    return found != by_row_.end() ? &all_[found->second].tid : nullptr;
  }

  [[nodiscard]] bool has_undeleted() const { return deleted_ < all_.size(); }
  ItemPointerData next_to_delete() { return all_[deleted_++].tid; }

  void roll_back(SubTransactionId since) noexcept {
    for (; !starts_.empty() && starts_.back().first >= since; starts_.pop_back()) {
      all_.erase(all_.begin() + static_cast<ptrdiff_t>(starts_.back().second), all_.end());
    }
    if (indexed_ > all_.size()) {
      by_row_.clear();
      indexed_ = 0;
    }
    deleted_ = 0;
  }

 private:
  struct Image {
    ItemPointerData tid;
    int64_t row_id;  // kNoRow if it does not matter whether the image is current
  };

  std::deque<Image> all_;
  std::vector<std::pair<SubTransactionId, size_t>> starts_;
  std::unordered_map<int64_t, size_t> by_row_;
  size_t indexed_ = 0;
  size_t deleted_ = 0;
};

/// By shell and its storage, since TRUNCATE may give it another, and a rollback the first again.
std::map<std::pair<Oid, Oid>, Images> images;

Images& images_of(Relation shell) SERVER_STYLE {
  return *pg::entry([&] { return &images[{RelationGetRelid(shell), shell->rd_node.relNode}]; });
}

void store_image(Relation shell, HeapTuple image, int64_t row_id) SERVER_STYLE {
  Images& known = images_of(shell);
  heap_insert(shell, image, kStoredBy, HEAP_INSERT_NO_LOGICAL, nullptr);
  pg::entry([&] { known.add(image->t_self, row_id); });
}

/// Returns whether it was there.
bool delete_image(Relation shell, ItemPointerData tid) SERVER_STYLE {
  HeapTupleData image{.t_self = tid};
  Buffer buffer = InvalidBuffer;
  if (!heap_fetch(shell, SnapshotSelf, &image, &buffer, false)) return false;
  ReleaseBuffer(buffer);
  TM_FailureData failure;
  if (heap_delete(shell, &tid, kDeletedBy, InvalidSnapshot, true, &failure, false) != TM_Ok) {
    elog(ERROR, "could not delete the image of a row of \"%s\"", RelationGetRelationName(shell));
  }
  return true;
}

/// A foreign key is checked only for an image that is still there, since a later change to the row
/// may have put it right.
bool supersede_image(Relation shell, int64_t row_id) SERVER_STYLE {
  Images& known = images_of(shell);
  const ItemPointerData* earlier = pg::entry([&] { return known.find(row_id); });
  return earlier != nullptr && delete_image(shell, *earlier);
}

bool is_foreign_key(const Trigger& trigger) {
  return RI_FKey_trigger_type(trigger.tgfoid) == RI_TRIGGER_FK;
}

bool may_fire(const ResultRelInfo* shell, int event, TupleTableSlot* old_row,
              TupleTableSlot* row) SERVER_STYLE {
  const TriggerDesc* all = shell->ri_TrigDesc;
  return std::any_of(all->triggers, all->triggers + all->numtriggers, [&](Trigger& trigger) {
    // The directory checks deferrable keys.
    return TRIGGER_TYPE_MATCHES(trigger.tgtype, TRIGGER_TYPE_ROW, TRIGGER_TYPE_AFTER, event) &&
           trigger.tgenabled != TRIGGER_DISABLED && trigger.tgfoid != F_UNIQUE_KEY_RECHECK &&
           (event != TRIGGER_TYPE_UPDATE || !is_foreign_key(trigger) ||
            RI_FKey_fk_upd_check_required(&trigger, shell->ri_RelationDesc, old_row, row));
  });
}

HeapTuple image_of(TupleTableSlot* row) SERVER_STYLE {
  slot_getallattrs(row);
  return heap_form_tuple(row->tts_tupleDescriptor, row->tts_values, row->tts_isnull);
}

}  // namespace

void queue_after_triggers(EState* executor, ResultRelInfo* shell, int64_t row_id,
                          TupleTableSlot* old_row, TupleTableSlot* row,
                          TransitionCaptureState* transitions) SERVER_STYLE {
  const TriggerDesc* triggers = shell->ri_TrigDesc;
  if (triggers == nullptr) return;
  Relation relation = shell->ri_RelationDesc;
  const bool has_foreign_key =
      std::any_of(triggers->triggers, triggers->triggers + triggers->numtriggers, is_foreign_key);
  const bool was_own = old_row != nullptr && has_foreign_key && supersede_image(relation, row_id);
  const int event = old_row == nullptr ? TRIGGER_TYPE_INSERT
                    : row == nullptr   ? TRIGGER_TYPE_DELETE
                                       : TRIGGER_TYPE_UPDATE;
  const bool has_row_triggers = old_row == nullptr ? triggers->trig_insert_after_row
                                : row == nullptr   ? triggers->trig_delete_after_row
                                                   : triggers->trig_update_after_row;
  if (!has_row_triggers && transitions == nullptr) return;

  MemoryContext previous = MemoryContextSwitchTo(GetPerTupleMemoryContext(executor));
  // Only this kind of slot keeps the id and the xmin of the tuple that it is given. By its xmin the
  // server knows whether an unchanged foreign key has been checked.
  TupleTableSlot* old_slot = MakeSingleTupleTableSlot(RelationGetDescr(relation), &TTSOpsHeapTuple);
  HeapTuple old_image = old_row != nullptr ? image_of(old_row) : nullptr;
  const auto set_xmin = [&] {
    HeapTupleHeaderSetXmin(old_image->t_data,
                           was_own ? GetCurrentTransactionId() : FrozenTransactionId);
  };
  if (old_image != nullptr) {
    set_xmin();
    ExecStoreHeapTuple(old_image, old_slot, false);
  }
  if (may_fire(shell, event, old_slot, row)) {
    if (old_image != nullptr) {
      store_image(relation, old_image, kNoRow);
      set_xmin();
    }
    if (row != nullptr) {
      HeapTuple image = image_of(row);
      store_image(relation, image, has_foreign_key ? row_id : kNoRow);
      row->tts_tid = image->t_self;
    }
  }
  MemoryContextSwitchTo(previous);

  TupleTableSlot* usual = std::exchange(shell->ri_TrigOldSlot, old_slot);
  if (event == TRIGGER_TYPE_INSERT) {
    ExecARInsertTriggers(executor, shell, row, NIL, transitions);
  } else if (event == TRIGGER_TYPE_DELETE) {
    ExecARDeleteTriggers(executor, shell, nullptr, old_image, transitions, false);
  } else {
    ExecARUpdateTriggers(executor, shell, nullptr, nullptr, nullptr, old_image, row, NIL,
                         transitions, false);
  }
  shell->ri_TrigOldSlot = usual;
  ExecDropSingleTupleTableSlot(old_slot);
}

void discard_images() SERVER_STYLE {
  for (auto& [storage, known] : images) {
    if (!known.has_undeleted() || AfterTriggerPendingOnRel(storage.first)) continue;
    Relation shell = try_table_open(storage.first, RowExclusiveLock);
    if (shell == nullptr) continue;
    // Deleting the large values of an image takes a later command, and a snapshot.
    CommandCounterIncrement();
    PushActiveSnapshot(GetLatestSnapshot());
    while (shell->rd_node.relNode == storage.second && known.has_undeleted()) {
      CHECK_FOR_INTERRUPTS();
      delete_image(shell, known.next_to_delete());
    }
    PopActiveSnapshot();
    table_close(shell, NoLock);
  }
}

void forget_images(SubTransactionId since) noexcept {
  if (since == TopSubTransactionId) images.clear();
  for (auto& [storage, known] : images) known.roll_back(since);
}

}  // namespace geoshard::proxy
