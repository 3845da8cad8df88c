#pragma once

// What we create while running belongs to our extension, so that pg_dump leaves it out and no
// DROP command can take it away.

#include "extension/pg/bridge.hpp"

namespace geoshard::pg {

void add_extension_member(const char* extension, Oid catalog, Oid object) SERVER_STYLE;
void drop_extension_member(Oid catalog, Oid object) SERVER_STYLE;

}  // namespace geoshard::pg
