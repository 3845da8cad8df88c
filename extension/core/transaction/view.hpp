#pragma once

// What the proxy tells a node about its transactions. Both forms are plain ASCII.

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "extension/core/index/fragment.hpp"

namespace geoshard {

/// Identifies a database on a proxy, and on that proxy's physical replicas.
using Origin = int64_t;
/// A transaction id of the proxy, with its epoch.
using ProxyXid = int64_t;

/// A snapshot of the proxy.
struct View {
  Origin origin = 0;
  /// The first command of the viewer's own transaction that it does not see.
  uint32_t command = 0;
  /// This and all later transactions had not finished.
  ProxyXid xmax = 0;
  /// Nor had these, which ascend and are below xmax.
  std::vector<ProxyXid> running;

  [[nodiscard]] ProxyXid xmin() const { return running.empty() ? xmax : running.front(); }
  [[nodiscard]] bool regards_as_finished(ProxyXid xid) const;

  [[nodiscard]] std::string encode() const;
  static View decode(std::string_view text);

  friend bool operator==(const View&, const View&) = default;
};

/// The name under which a node prepares its part of a transaction.
struct GlobalId {
  Origin origin = 0;
  /// Drawn anew whenever the proxy starts, since after a crash it may use an xid again.
  uint32_t incarnation = 0;
  ProxyXid xid = 0;
  /// Several nodes may be databases of one server, where these names must be unique.
  NodeId node = 0;

  /// What the names of all of an origin's transactions start with.
  static std::string prefix(Origin origin);
  [[nodiscard]] std::string encode() const;
  /// Nothing if encode() would not have written it.
  static std::optional<GlobalId> decode(std::string_view text);

  friend bool operator==(const GlobalId&, const GlobalId&) = default;
};

}  // namespace geoshard
