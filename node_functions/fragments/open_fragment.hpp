#pragma once

#include "extension/core/index/fragment.hpp"
#include "extension/pg/bridge.hpp"

extern "C" {
#include <access/table.h>
#include <catalog/namespace.h>
#include <utils/acl.h>
#include <utils/rel.h>
#include <utils/varlena.h>
}

namespace geoshard::node {

/// For writing, which only its owner may.
inline Relation open_fragment(int64_t storage) {
  const std::string name = storage_name(storage);
  return pg::call([&] {
    List* parts = textToQualifiedNameList(cstring_to_text(name.c_str()));
    Relation table = table_openrv(makeRangeVarFromNameList(parts), RowExclusiveLock);
    if (!pg_class_ownercheck(RelationGetRelid(table), GetUserId())) {
      aclcheck_error(ACLCHECK_NOT_OWNER, OBJECT_TABLE, name.c_str());
    }
    return table;
  });
}

}  // namespace geoshard::node
