#include "extension/pg/extension_member.hpp"

extern "C" {
#include <access/xact.h>
#include <catalog/dependency.h>
#include <catalog/pg_extension.h>
#include <commands/extension.h>
}

namespace geoshard::pg {

void add_extension_member(const char* extension, Oid catalog, Oid object) SERVER_STYLE {
  const ObjectAddress member{catalog, object, 0};
  const ObjectAddress owner{ExtensionRelationId, get_extension_oid(extension, false), 0};
  recordDependencyOn(&member, &owner, DEPENDENCY_EXTENSION);
  CommandCounterIncrement();
}

void drop_extension_member(Oid catalog, Oid object) SERVER_STYLE {
  const ObjectAddress member{catalog, object, 0};
  deleteDependencyRecordsForClass(catalog, object, ExtensionRelationId, DEPENDENCY_EXTENSION);
  CommandCounterIncrement();
  performDeletion(&member, DROP_CASCADE, PERFORM_DELETION_INTERNAL | PERFORM_DELETION_QUIETLY);
}

}  // namespace geoshard::pg
