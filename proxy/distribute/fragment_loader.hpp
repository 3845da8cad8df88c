#pragma once

#include <functional>
#include <span>
#include <vector>

#include "extension/pg/rows/row_codec.hpp"
#include "proxy/distribute/fragment_definition.hpp"
#include "proxy/transaction/node_sessions.hpp"

namespace geoshard::proxy {

/// Creates fragments on the nodes, in this transaction, and streams rows to all of them at once.
/// It leaves the global index alone. The memory context in which it is made must outlive it.
class FragmentLoader {
 public:
  /// Each target needs its node and a new storage. One for kEveryNode is created on `every_node`.
  FragmentLoader(const FragmentDefinition& definition, std::vector<Fragment> targets,
                 std::span<const NodeId> every_node = {});

  /// Rows may come in any order. The values are those of the definition's columns. This allocates
  /// in the current memory context.
  void add(size_t target, const Position& position, const Datum* values, const bool* nulls);
  /// In place of add, for a cloned table's rows and copies. The position has the identity to store.
  void add_cloned(size_t target, const Position& position, const Datum* values, const bool* nulls);

  /// Has each node find its own rows, by a statement that adds to its load.
  void add_on_nodes(const std::function<pg::Statement(NodeId)>& statement_for);

  /// Has the nodes sort, write and index their fragments, and does not wait for them.
  void end_rows();
  /// Whether await_fragments would return, or throw, at once.
  [[nodiscard]] bool is_answered() const;
  /// The targets, with their rows, bytes and covers.
  std::vector<Fragment> await_fragments();

 private:
  struct Stream {
    NodeId node;
    pg::RowEncoder encoder;
    std::vector<ConnectionPtr> connections;
    std::vector<size_t> targets;
    pg::ReplyPtr summaries;
  };

  struct Route {
    size_t stream;
    int32_t number;  // among the stream's targets
  };

  void send(Stream& stream, const std::vector<pg::Statement>& group);
  void send_batch(Stream& stream);

  const FragmentDefinition& definition_;
  std::vector<Fragment> targets_;
  std::vector<Route> routes_;
  std::vector<Stream> streams_;
  std::vector<pg::ReplyPtr> replies_;
  std::vector<Datum> values_;
  std::unique_ptr<bool[]> nulls_;
};

}  // namespace geoshard::proxy
