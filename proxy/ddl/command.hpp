#pragma once

#include <map>
#include <set>
#include <string>
#include <vector>

#include "proxy/ddl/rewrite.hpp"
#include "proxy/ddl/shape.hpp"

extern "C" {
#include <catalog/objectaccess.h>
#include <nodes/parsenodes.h>
}

namespace geoshard::proxy {

/// One DDL statement. The server runs it on the shells; this notes what it touches, by name or by
/// cascade, and afterwards makes the nodes follow.
class Command {
 public:
  explicit Command(bool is_top_level)
      : is_top_level_(is_top_level), outer_(std::exchange(current, this)) {}
  ~Command() { current = outer_; }
  Command(const Command&) = delete;
  Command& operator=(const Command&) = delete;

  /// Before the server runs it. May change the statement.
  void prepare(Node* statement);
  /// While it does.
  void notice(ObjectAccessType access, Oid catalog, Oid object, int part);
  void finish();

  /// The innermost, or null.
  static inline Command* current = nullptr;

 private:
  bool watch(Oid relation);
  bool watch(const RangeVar* name, LOCKMODE lock);
  void recall_tables_storing(Oid type);
  void recall_tables_storing(List* type_name);
  void prepare_alter_table(AlterTableStmt* statement);
  void prepare_create_index(IndexStmt* statement);
  void prepare_drop_index(DropStmt* statement);
  void prepare_rename(const RenameStmt* statement);
  void check_row_types() const;

  bool is_top_level_;
  Command* outer_;
  std::map<Oid, Shape> watched_;
  std::map<Oid, Recall> recalled_;
  /// Relations that gained or lost a column.
  std::set<Oid> reshaped_;
  std::set<Oid> changed_functions_;
  std::set<Oid> dropped_functions_;
  std::vector<std::string> vacated_schemas_;
  bool may_publish_ = false;
};

/// CONCURRENTLY commits in steps, which the nodes could not follow atomically.
void forgo_concurrency(bool is_top_level, const char* command) SERVER_STYLE;

}  // namespace geoshard::proxy
