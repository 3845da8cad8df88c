#include "proxy/write/row_sender.hpp"

#include <algorithm>

#include "extension/core/index/copies.hpp"
#include "extension/core/join/fragment_sql.hpp"
#include "extension/pg/remote/wait.hpp"
#include "proxy/catalog/sql.hpp"
#include "proxy/membership/membership.hpp"
#include "proxy/monitor/counters.hpp"

extern "C" {
#include <access/xact.h>
#include <utils/datum.h>
#include <utils/snapmgr.h>
}

namespace geoshard::proxy {
namespace {

/// The larger a batch, the closer together its rows lie in the indexes once they are sorted.
constexpr size_t kLargestBatch = size_t{256} * 1024;

std::vector<RowSender*> at_work;

/// Buffers may be twice as large as what they hold.
size_t most_unsent_bytes() { return static_cast<size_t>(work_mem) * 1024 / 2; }

bool includes(std::span<const Holder> all, const Holder& one) {
  return std::find(all.begin(), all.end(), one) != all.end();
}

}  // namespace

RowSender::RowSender(Relation shell, const TableInfo& table)
    : table_(table),
      columns_(shell),
      types_(columns_.types),
      router_(table),
      moment_(WriteMoment::now()) {
  types_.insert(types_.end(), {INT8OID, INT8OID, CHAROID, BYTEAOID});
  values_.resize(types_.size());
  nulls_ = std::make_unique<bool[]>(types_.size());
  // A node that is being added locks the shell to copy it.
  if (table.is_replicated) every_node_ = node_ids();
  at_work.push_back(this);
}

RowSender::~RowSender() { std::erase(at_work, this); }

int64_t RowSender::key_of(const TupleTableSlot* row) {
  const int column = table_.geom_attnum - 1;
  return column < 0 ? router_.key_of(0, true)
                    : router_.key_of(row->tts_values[column], row->tts_isnull[column]);
}

void RowSender::cover(Destination& destination, const TupleTableSlot* row) {
  const int column = table_.geom_attnum - 1;
  if (column >= 0 && !row->tts_isnull[column]) router_.cover(destination, row->tts_values[column]);
}

bool RowSender::has_same_shape(const TupleTableSlot* row, const TupleTableSlot* old_row) const {
  const int column = table_.geom_attnum - 1;
  if (column < 0) return true;
  if (row->tts_isnull[column] || old_row->tts_isnull[column]) {
    return row->tts_isnull[column] == old_row->tts_isnull[column];
  }
  return pg::call(datum_image_eq, row->tts_values[column], old_row->tts_values[column], false, -1);
}

std::vector<Holder> RowSender::holders(const Position& position, const TupleTableSlot* row) {
  const int column = table_.geom_attnum - 1;
  return table_.is_cloned
             ? router_.holders(position, row->tts_values[column], row->tts_isnull[column])
             : router_.holders(position, 0, true);
}

void RowSender::insert(const Position& position, const TupleTableSlot* row) {
  for (const Holder& holder : holders(position, row)) {
    add(holder, Change::kInsert, position.key, row);
  }
}

void RowSender::update(const Position& old_position, const TupleTableSlot* old_row,
                       const Position& position, const TupleTableSlot* row) {
  const std::vector<Holder> before = holders(old_position, old_row);
  const std::vector<Holder> after = holders(position, row);
  for (const Holder& holder : before) {
    if (!includes(after, holder)) add(holder, Change::kDelete, old_position.key, nullptr);
  }
  for (const Holder& holder : after) {
    const bool stays = includes(before, holder);
    add(holder, stays ? Change::kUpdate : Change::kInsert, position.key, row,
        stays ? old_row : nullptr);
  }
}

void RowSender::remove(const Position& position, const TupleTableSlot* old_row) {
  for (const Holder& holder : holders(position, old_row)) {
    add(holder, Change::kDelete, position.key, nullptr);
  }
}

Datum RowSender::leave_out_kept(const TupleTableSlot* row, const TupleTableSlot* old_row) {
  const size_t count = columns_.attnums.size();
  return pg::call([&] {
    auto* kept = reinterpret_cast<bytea*>(pg::allocate<char>(VARHDRSZ + count));
    SET_VARSIZE(kept, VARHDRSZ + count);
    for (size_t i = 0; i < count; ++i) {
      const int number = columns_.attnums[i] - 1;
      const auto* column = TupleDescAttr(row->tts_tupleDescriptor, number);
      if (nulls_[i] || old_row->tts_isnull[number]) continue;
      nulls_[i] =
          datum_image_eq(values_[i], old_row->tts_values[number], column->attbyval, column->attlen);
      VARDATA(kept)[i] = static_cast<char>(nulls_[i]);
    }
    return PointerGetDatum(kept);
  });
}

void RowSender::add(const Holder& holder, Change change, int64_t key, const TupleTableSlot* row,
                    const TupleTableSlot* old_row) {
  Destination& destination = *holder.destination;
  const size_t count = columns_.attnums.size();
  for (size_t i = 0; i < count; ++i) {
    nulls_[i] = row == nullptr || row->tts_isnull[columns_.attnums[i] - 1];
    if (!nulls_[i]) values_[i] = row->tts_values[columns_.attnums[i] - 1];
  }
  values_[count + kChangeRowId] = Int64GetDatum(holder.stored_id);
  values_[count + kChangeKey] = Int64GetDatum(key);
  values_[count + kChangeKind] = CharGetDatum(static_cast<char>(change));
  nulls_[count + kChangeKept] = old_row == nullptr;
  if (old_row != nullptr) values_[count + kChangeKept] = leave_out_kept(row, old_row);
  if (!is_copy(holder.stored_id)) {
    if (row != nullptr) cover(destination, row);
    if (old_row == nullptr || !has_same_shape(row, old_row)) router_.note_edit(destination);
    destination.added_rows += change == Change::kInsert ? 1 : change == Change::kDelete ? -1 : 0;
  }

  auto found = batches_.find(&destination);
  if (found == batches_.end()) {
    const pg::ContextScope scope(memory_);
    found = batches_.try_emplace(&destination, types_).first;
    unsent_bytes_ += found->second.size();
    note_written(table_.id);
  }
  pg::RowEncoder& batch = found->second;
  unsent_bytes_ -= batch.size();
  batch.add(values_.data(), nulls_.get());
  unsent_bytes_ += batch.size();
  moment_ = WriteMoment::now();

  if (batch.size() >= kLargestBatch) {
    send({&destination});
  } else if (unsent_bytes_ > most_unsent_bytes()) {
    send({std::max_element(batches_.begin(), batches_.end(), [](const auto& a, const auto& b) {
            return a.second.size() < b.second.size();
          })->first});
  }
}

void RowSender::send(const std::vector<Destination*>& destinations) {
  if (std::exchange(is_sending_, true)) {
    throw Error(sqlstate::kInFailedSqlTransaction,
                "an error has interrupted the changes to table " + table_label(table_.shell));
  }
  std::map<NodeId, std::pair<std::vector<pg::Statement>, std::vector<Destination*>>> groups;
  for (Destination* destination : destinations) {
    pg::RowEncoder& batch = batches_.at(destination);
    unsent_bytes_ -= batch.size();
    const uint32_t rows = batch.rows();
    const pg::Statement write{.sql = "SELECT geoshard_node.write_rows($1, $2)",
                              .parameters = {pg::Parameter::number(destination->latest->storage),
                                             pg::Parameter::bytes(std::string(batch.finish()))},
                              .prepare = true};
    batches_.erase(destination);
    const auto nodes = table_.is_replicated ? std::span<const NodeId>(every_node_)
                                            : std::span(&destination->latest->node, 1);
    for (const NodeId node : nodes) {
      groups[node].first.push_back(write);
      traffic_of(node).rows_sent += rows;
    }
    groups[nodes.front()].second.push_back(destination);
  }
  std::vector<ConnectionPtr> connections;
  for (auto& [node, group] : groups) {
    connections.push_back(connection_for_write(node, moment_));
    sent_.push_back({connections.back()->send(std::move(group.first)), std::move(group.second)});
  }
  // This is what holds the proxy back when a node is slower.
  for (const ConnectionPtr& connection : connections) pg::flush(*connection);
  take_replies();
  is_sending_ = false;
}

void RowSender::send_all() {
  std::vector<Destination*> all;
  for (const auto& [destination, batch] : batches_) all.push_back(destination);
  send(all);
}

void RowSender::take_replies() {
  for (; !sent_.empty() && sent_.front().reply->is_complete; sent_.pop_front()) {
    const auto& [reply, destinations] = sent_.front();
    reply->check();
    for (size_t i = 0; i < destinations.size(); ++i) {
      destinations[i]->added_bytes += std::stoll(reply->rows.at(i).at(0).value());
    }
  }
}

void RowSender::fetch(const Position& position, TupleTableSlot* row) {
  const Fragment& fragment = *router_.home(position).latest;
  const NodeId node =
      table_.is_replicated ? every_node_[MyProcPid % every_node_.size()] : fragment.node;
  pg::Statement query{
      .sql = packed(columns_.select(fragment.storage) + " WHERE " + kRowIdColumn + " = $2"),
      .parameters = {pg::Parameter::bytes(encode_view(pg::call(GetLatestSnapshot))),
                     pg::Parameter::number(position.row_id)},
      .prepare = true,
      .streams = true};
  const ConnectionPtr connection = connection_for_read(node);
  const pg::ReplyPtr reply = connection->send(std::move(query));
  pg::await(reply);
  ++connection->traffic().rows_received;
  if (!fetched_) {
    const pg::ContextScope scope(memory_);
    fetched_.emplace(columns_.types_with_row_id());
  }
  fetched_->open(reply->batches.pop());
  if (!fetched_->next(values_.data(), nulls_.get())) {
    throw Error(sqlstate::kInternalError, "node \"" + connection->address().node +
                                              "\" lacks a row of " + table_label(table_.shell))
        .with_hint("Change distributed tables only through the proxy.");
  }
  pg::call(ExecStoreAllNullTuple, row);
  for (size_t i = 0; i < columns_.attnums.size(); ++i) {
    row->tts_values[columns_.attnums[i] - 1] = values_[i];
    row->tts_isnull[columns_.attnums[i] - 1] = std::exchange(nulls_[i], false);
  }
}

void RowSender::finish() {
  send_all();
  router_.record_growth(moment_.command);
  std::vector<pg::ReplyPtr> replies;
  for (const Sent& sent : sent_) replies.push_back(sent.reply);
  pg::await(replies);
  take_replies();
  router_.record_sizes(moment_.command);
  std::erase(at_work, this);
}

bool RowSender::is_any_at_work() { return !at_work.empty(); }

void RowSender::share_work_so_far(TableId table) {
  for (RowSender* sender : at_work) {
    if (!sender->batches_.empty()) sender->send_all();
    if (table == 0 || table == sender->table_.id) {
      sender->router_.record_growth(sender->moment_.command);
    }
  }
}

void RowSender::send_work_of_outer_transactions() {
  const int nesting = GetCurrentTransactionNestLevel();
  for (RowSender* sender : at_work) {
    if (sender->moment_.nesting < nesting && !sender->batches_.empty()) sender->send_all();
  }
}

void RowSender::note_rollback(int nesting) noexcept {
  std::erase_if(at_work,
                [&](const RowSender* sender) { return sender->moment_.nesting >= nesting; });
  for (RowSender* sender : at_work) sender->router_.doubt_recorded_growth();
}

}  // namespace geoshard::proxy
