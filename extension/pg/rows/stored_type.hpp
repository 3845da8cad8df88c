#pragma once

#include "extension/pg/bridge.hpp"

namespace geoshard::pg {

/// Whether every node has this type, with the same meaning: most built-in types, PostGIS's, and
/// arrays of those.
bool is_portable_type(Oid type) SERVER_STYLE;

/// The type under which nodes keep and carry values of `type`: its base type if that is portable,
/// oid for regclass and its kin, and otherwise text.
Oid stored_type(Oid type) SERVER_STYLE;

/// The same as SQL.
const char* stored_type_name(Oid type) SERVER_STYLE;

/// While it lives, types convert to and from text and binary as in a node's session, whatever the
/// client has chosen.
class PortableFormats {
 public:
  PortableFormats();
  ~PortableFormats();
  PortableFormats(const PortableFormats&) = delete;
  PortableFormats& operator=(const PortableFormats&) = delete;

 private:
  int date_style_;
  int interval_style_;
  int float_digits_;
  int client_encoding_;
};

}  // namespace geoshard::pg
