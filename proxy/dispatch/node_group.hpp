#pragma once

#include <span>
#include <vector>

#include "proxy/dispatch/fragment_reader.hpp"

namespace geoshard::proxy {

/// A number under which rows can be sent ahead of a query. None is used twice in a session.
int64_t new_stash();

/// Sends each of several nodes the session's settings, any rows to stash, and then a packed query.
/// Nodes are named by their place in the list.
class NodeGroup {
 public:
  /// The monitoring views count rows.
  enum class Contents : uint8_t { kRows, kPages };

  explicit NodeGroup(std::span<const NodeId> nodes);

  void stash(size_t node, int64_t stash, std::string batch);
  void stash_everywhere(int64_t stash, const pg::Spool& batches, Contents contents);
  /// The last step for that node. In the query, $1 is the view and $2 the request.
  NodeStream run(size_t node, std::string_view query, const std::string& view,
                 const std::string& request);

 private:
  struct Target {
    NodeId node;
    ConnectionPtr connection;
    pg::ReplyPtr reply;
    bool has_stashed = false;
  };

  std::vector<Target> targets_;
};

}  // namespace geoshard::proxy
