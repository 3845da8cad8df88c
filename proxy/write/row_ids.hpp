#pragma once

#include "extension/pg/bridge.hpp"

namespace geoshard::proxy {

/// Gives out a directory's row identities. It takes them from the sequence in blocks, and not by
/// nextval, which would change what the user's lastval() returns.
class RowIds {
 public:
  explicit RowIds(Oid directory) SERVER_STYLE;

  int64_t next() SERVER_STYLE;

 private:
  struct Block;

  void reserve() SERVER_STYLE;

  Oid sequence_;
  Block* block_;  // shared with this backend's other statements
};

}  // namespace geoshard::proxy
