// check_table. Its lock keeps out moves, DDL and maintenance, but no reader or writer.

#include <algorithm>

#include "extension/core/balance/pieces.hpp"
#include "extension/core/index/copies.hpp"
#include "proxy/catalog/access.hpp"
#include "proxy/catalog/sql.hpp"
#include "proxy/check/findings.hpp"
#include "proxy/ddl/fragments.hpp"
#include "proxy/directory/directory.hpp"
#include "proxy/distribute/fragment_definition.hpp"
#include "proxy/membership/membership.hpp"

extern "C" {
#include <access/table.h>
#include <access/tableam.h>
#include <storage/lmgr.h>
#include <utils/acl.h>
#include <utils/fmgrprotos.h>
}

namespace geoshard::proxy {
namespace {

using std::to_string;

/// Stands for a set of rows, so that none has to travel.
struct Digest {
  int64_t rows = 0;
  int64_t hash = 0;
};

std::string bytea_literal(std::string_view bytes) {
  return "decode('" + to_hex(bytes).substr(2) + "', 'hex')";
}

class TableCheck {
 public:
  TableCheck(Findings& findings, Relation shell, const TableInfo& table)
      : findings_(findings),
        shell_(shell),
        table_(table),
        layout_(read_layout(table, findings.snapshot())),
        has_node_keys_(!table.is_replicated && !OidIsValid(layout_->key_function)) {}

  void run() {
    std::vector<std::pair<size_t, Question>> scans;
    std::vector<size_t> ranges(layout_->fragments.size());
    for (size_t i = 0; i < ranges.size(); ++i) ranges[layout_->ranges[i].fragment] = i;
    for (const Member& node : findings_.nodes()) {
      if (!check_global_index(node.id)) continue;
      for (const size_t i : check_relations(node.id)) {
        scans.emplace_back(i, ask_for_rows(node.id, layout_->fragments[i], ranges[i]));
      }
    }
    // Meanwhile the nodes are scanning.
    const std::vector<Digest> listed = digest_directory();
    const std::map<FragmentId, int64_t> counted = count_rows();
    for (const auto& [i, question] : scans) {
      if (const auto answer = findings_.answer(question)) {
        compare_rows(question.place, answer->at(0), listed[i],
                     counted.at(*question.place.fragment));
      }
    }
  }

 private:
  /// Returns whether the node has answered.
  bool check_global_index(NodeId node) {
    const std::string entries = " WHERE table_id = " + to_string(table_.id);
    const std::string entry = "concat_ws(' ', node_id, storage, encode(cover, 'hex'))";
    const auto copy = findings_.answer(
        findings_.ask({node}, {"fragment", entry}, "FROM geoshard_node.global_index" + entries));
    if (!copy) return false;
    std::map<FragmentId, std::string> theirs;
    for (const pg::TextRow& row : *copy) theirs[std::stoi(*row[0])] = *row[1];
    for (const pg::TextRow& row :
         run_sql("SELECT fragment, " + entry + " FROM geoshard_internal.fragment" + entries)) {
      const FragmentId id = std::stoi(*row[0]);
      const auto found = theirs.extract(id);
      if (found && found.mapped() == *row[1]) continue;
      findings_.report("stale global index", {node, id},
                       found ? "Its entry differs from the proxy's." : "It has no entry.");
    }
    for (const auto& [id, ignored] : theirs) {
      findings_.report("stale global index", {node, id}, "The proxy has no such fragment.");
    }
    return true;
  }

  /// Returns the fragments that are where they should be, as indexes into the layout's.
  std::vector<size_t> check_relations(NodeId node) {
    const std::string source = R"(
        FROM pg_class c LEFT JOIN pg_index i ON i.indexrelid = c.oid
        WHERE relnamespace = 'geoshard_data'::regnamespace AND indisvalid IS NOT FALSE
          AND split_part(relname, '_', 2) IN )";
    const auto listing = findings_.answer(findings_.ask({node}, {"relname"}, source + storages()));
    if (!listing) return {};
    std::set<std::string> names;
    for (const pg::TextRow& row : *listing) names.insert(*row[0]);

    std::vector<size_t> present;
    for (size_t i = 0; i < layout_->fragments.size(); ++i) {
      const Fragment& fragment = layout_->fragments[i];
      if (fragment.node != node && fragment.node != kEveryNode) continue;
      const Place place{node, fragment.id};
      const std::string name = "fragment_" + to_string(fragment.storage);
      if (!names.contains(name)) {
        findings_.report("missing fragment", place,
                         "There is no table " + storage_name(fragment.storage) + ".");
        continue;
      }
      present.push_back(i);
      if (!names.contains(name + "_row_id")) {
        findings_.report("missing index", place,
                         "It lacks the index on " + std::string(kRowIdColumn) + ".");
      }
      for (const Oid index : indexes_of(shell_)) {
        if (names.contains(NodeIndex::name(fragment.storage, index)) || !is_buildable(index))
          continue;
        findings_.report("missing index", place, "It lacks the index " + table_label(index) + ".");
      }
    }
    return present;
  }

  [[nodiscard]] std::string storages() const {
    std::string list;
    for (const Fragment& fragment : layout_->fragments) {
      list += (list.empty() ? "('" : "', '") + to_string(fragment.storage);
    }
    return list + "')";
  }

  bool is_buildable(Oid index) {
    const auto [known, is_new] = buildable_.try_emplace(index);
    if (is_new) known->second = NodeIndex::of(shell_, index, node_ids()).has_value();
    return known->second;
  }

  [[nodiscard]] Question ask_for_rows(NodeId node, const Fragment& fragment, size_t range) const {
    std::string key = "0";
    std::string is_uncovered = "false";
    std::string is_out_of_range = "false";
    std::string values = "0";
    if (table_.geom_attnum != 0) {
      const std::string column =
          quoted_name(pg::call(get_attname, table_.shell, table_.geom_attnum, false));
      is_uncovered = "NOT geoshard_node.is_covered(" + column + ", " +
                     bytea_literal(fragment.cover.encode()) + ")";
      if (has_node_keys_) {
        key = "coalesce(geoshard_node.row_key(" + column + ", " +
              bytea_literal(layout_->keys.encode()) + "), 0)";
      }
    }
    if (has_node_keys_) {
      Pieces bounds{{layout_->ranges[range].start}};
      if (range + 1 < layout_->ranges.size())
        bounds.cuts.push_back(layout_->ranges[range + 1].start);
      is_out_of_range = "geoshard_node.piece_of(" + key + ", " + kRowIdColumn + ", " +
                        bytea_literal(bounds.encode()) + ") <> 1";
    }
    if (table_.is_replicated) {
      values = std::string("hashtextextended(ROW(") + kRowIdColumn;
      for (const std::string& name : StoredColumns(shell_).names) values += ", " + name;
      values += ")::text COLLATE \"C\", 0)";
    }
    return findings_.ask(
        {node, fragment.id},
        {"count(*)",
         "coalesce(bit_xor(hashint8extended(" + (kRowIdColumn + (", " + key)) + ")), 0)",
         "count(*) FILTER (WHERE " + is_uncovered + ")",
         "count(*) FILTER (WHERE " + is_out_of_range + ")", "coalesce(bit_xor(" + values + "), 0)"},
        "FROM " + storage_name(fragment.storage) +
            (table_.is_cloned ? std::string(" WHERE ") + kIsNoCopy : ""));
  }

  /// For each of the layout's fragments.
  [[nodiscard]] std::vector<Digest> digest_directory() const {
    std::vector<Digest> digests(layout_->fragments.size());
    pg::call([&] {
      Relation directory = table_open(table_.directory, AccessShareLock);
      TableScanDesc scan = table_beginscan(directory, findings_.snapshot(), 0, nullptr);
      TupleTableSlot* row = table_slot_create(directory, nullptr);
      while (table_scan_getnextslot(scan, ForwardScanDirection, row)) {
        CHECK_FOR_INTERRUPTS();
        slot_getsomeattrs(row, kDirectoryKey);
        const Datum key = row->tts_values[kDirectoryKey - 1];
        const Datum row_id = row->tts_values[kDirectoryRowId - 1];
        Digest& digest = digests[layout_->home({DatumGetInt64(key), DatumGetInt64(row_id)})];
        ++digest.rows;
        digest.hash ^=
            DatumGetInt64(DirectFunctionCall2(hashint8extended, row_id, has_node_keys_ ? key : 0));
      }
      ExecDropSingleTupleTableSlot(row);
      table_endscan(scan);
      table_close(directory, NoLock);
    });
    return digests;
  }

  /// As the global index has them.
  [[nodiscard]] std::map<FragmentId, int64_t> count_rows() const {
    std::map<FragmentId, int64_t> rows;
    for (const char* index : {"fragment_pkey", "size_change_table_idx"}) {
      pg::scan_catalog({"geoshard_internal", index}, Int32GetDatum(table_.id), findings_.snapshot(),
                       [&](const auto& row) {
                         rows[DatumGetInt32(row.datum("fragment"))] +=
                             DatumGetInt64(row.datum("rows"));
                       });
    }
    return rows;
  }

  void compare_rows(const Place& place, const pg::TextRow& answer, const Digest& listed,
                    int64_t counted) {
    const auto number = [&](size_t column) { return std::stoll(answer.at(column).value()); };
    const Digest stored{number(0), number(1)};
    const std::string has = "Its rows number " + to_string(stored.rows);
    if (stored.rows != listed.rows) {
      findings_.report("wrong rows", place,
                       has + ", but the directory lists " + to_string(listed.rows) + ".");
    } else if (stored.hash != listed.hash) {
      findings_.report("wrong rows", place,
                       "Its rows are not those that the directory lists, or have other positions.");
    }
    if (stored.rows != counted) {
      findings_.report("wrong row count", place,
                       has + ", but the global index says " + to_string(counted) + ".");
    }
    if (number(2) > 0) {
      findings_.report("rows outside cover", place,
                       "Spatial queries may miss " + *answer[2] + " of its rows.");
    }
    if (number(3) > 0) {
      findings_.report("rows outside range", place,
                       "Another fragment should hold " + *answer[3] + " of its rows.");
    }
    if (!first_copy_) first_copy_.emplace(place.node, number(4));
    if (number(4) != first_copy_->second) {
      findings_.report(
          "copies differ", place,
          "Its values are not those on node \"" + findings_.name_of(first_copy_->first) + "\".");
    }
  }

  Findings& findings_;
  Relation shell_;
  const TableInfo& table_;
  std::shared_ptr<const Layout> layout_;
  /// Only the proxy has a user's method, and a replicated table's keys mean nothing.
  bool has_node_keys_;
  std::map<Oid, bool> buildable_;
  /// The node that answered first, and the hash of its values, which is zero unless replicated.
  std::optional<std::pair<NodeId, int64_t>> first_copy_;
};

}  // namespace

GEOSHARD_FUNCTION(geoshard_check_table) {
  const Oid id = managed_table(PG_GETARG_OID(0)).shell;
  if (!pg::call(pg_class_ownercheck, id, GetUserId())) require_admin("check the tables of others");
  hold_membership();
  pg::call(LockRelationOid, id, ShareUpdateExclusiveLock);
  const TableInfo table = managed_table(id);  // as it is after the wait
  Relation shell = pg::call(table_open, id, NoLock);
  Findings findings(fcinfo);
  TableCheck(findings, shell, table).run();
  findings.finish();
  pg::call(table_close, shell, NoLock);
  return Datum{0};
}

}  // namespace geoshard::proxy
