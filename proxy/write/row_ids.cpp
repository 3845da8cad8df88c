#include "proxy/write/row_ids.hpp"

#include <algorithm>
#include <map>

#include "proxy/directory/directory.hpp"

extern "C" {
#include <access/genam.h>
#include <access/htup_details.h>
#include <access/relation.h>
#include <catalog/dependency.h>
#include <commands/sequence.h>
#include <storage/lmgr.h>
#include <utils/rel.h>
#include <utils/snapmgr.h>
}

namespace geoshard::proxy {
namespace {

constexpr int64_t kLargestBlock = 16384;

int64_t first_unused(Relation sequence) SERVER_STYLE {
  SysScanDesc scan = systable_beginscan(sequence, InvalidOid, false, SnapshotAny, 0, nullptr);
  HeapTuple row = systable_getnext(scan);
  const auto* state = reinterpret_cast<Form_pg_sequence_data>(GETSTRUCT(row));
  const int64_t first = state->last_value + (state->is_called ? 1 : 0);
  systable_endscan(scan);
  return first;
}

}  // namespace

struct RowIds::Block {
  Oid storage = InvalidOid;  // of the sequence, which gets another when it is restarted
  int64_t next = 0;
  int64_t end = 0;
  int64_t size = 1;
};

RowIds::RowIds(Oid directory) SERVER_STYLE
    : sequence_(getIdentitySequence(directory, kDirectoryRowId, false)) {
  static std::map<Oid, Block> blocks;
  block_ = pg::entry([&] { return &blocks[sequence_]; });
  Relation sequence = relation_open(sequence_, RowExclusiveLock);
  if (block_->storage != sequence->rd_node.relNode) *block_ = {sequence->rd_node.relNode};
  relation_close(sequence, NoLock);
}

void RowIds::reserve() SERVER_STYLE {
  Relation sequence = relation_open(sequence_, NoLock);
  Oid user = InvalidOid;
  int context = 0;
  GetUserIdAndSecContext(&user, &context);
  SetUserIdAndSecContext(sequence->rd_rel->relowner, context | SECURITY_LOCAL_USERID_CHANGE);
  LockDatabaseObject(RelationRelationId, sequence_, 0, ExclusiveLock);
  const int64_t first = first_unused(sequence);
  DirectFunctionCall2(setval_oid, ObjectIdGetDatum(sequence_),
                      Int64GetDatum(first + block_->size - 1));
  UnlockDatabaseObject(RelationRelationId, sequence_, 0, ExclusiveLock);
  SetUserIdAndSecContext(user, context);
  relation_close(sequence, NoLock);
  *block_ = {block_->storage, first, first + block_->size,
             std::min(2 * block_->size, kLargestBlock)};
}

int64_t RowIds::next() SERVER_STYLE {
  if (block_->next == block_->end) reserve();
  return block_->next++;
}

}  // namespace geoshard::proxy
