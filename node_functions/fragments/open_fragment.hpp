#pragma once

#include <vector>

#include "extension/core/index/fragment.hpp"
#include "extension/pg/bridge.hpp"

extern "C" {
#include <access/table.h>
#include <catalog/namespace.h>
#include <utils/acl.h>
#include <utils/array.h>
#include <utils/rel.h>
#include <utils/varlena.h>
}

namespace geoshard::node {

/// The elements of a bigint[].
inline std::vector<int64_t> read_storages(Datum array) {
  Datum* values = nullptr;
  int count = 0;
  pg::call([&] {
    deconstruct_array(DatumGetArrayTypeP(array), INT8OID, sizeof(int64), true, TYPALIGN_DOUBLE,
                      &values, nullptr, &count);
  });
  return {values, values + count};
}

/// Only its owner may.
inline Relation open_fragment(int64_t storage, LOCKMODE mode = RowExclusiveLock) {
  const std::string name = storage_name(storage);
  return pg::call([&] {
    List* parts = textToQualifiedNameList(cstring_to_text(name.c_str()));
    Relation table = table_openrv(makeRangeVarFromNameList(parts), mode);
    if (!pg_class_ownercheck(RelationGetRelid(table), GetUserId())) {
      aclcheck_error(ACLCHECK_NOT_OWNER, OBJECT_TABLE, name.c_str());
    }
    return table;
  });
}

}  // namespace geoshard::node
