#include "extension/pg/run_as.hpp"

extern "C" {
#include <access/htup_details.h>
#include <catalog/pg_namespace.h>
#include <utils/guc.h>
#include <utils/syscache.h>
}

namespace geoshard::pg {
namespace {

/// Each extension has a schema of its own name, and unlike the extension that is cached.
Oid extension_owner(const char* extension) SERVER_STYLE {
  HeapTuple schema = SearchSysCache1(NAMESPACENAME, CStringGetDatum(extension));
  if (!HeapTupleIsValid(schema)) elog(ERROR, "schema \"%s\" is missing", extension);
  const Oid owner = reinterpret_cast<Form_pg_namespace>(GETSTRUCT(schema))->nspowner;
  ReleaseSysCache(schema);
  return owner;
}

}  // namespace

void run_as(Oid role, const std::function<void()>& body) {
  Oid user = InvalidOid;
  int context = 0;
  GetUserIdAndSecContext(&user, &context);
  SetUserIdAndSecContext(role,
                         context | SECURITY_LOCAL_USERID_CHANGE | SECURITY_RESTRICTED_OPERATION);
  const int level = NewGUCNestLevel();
  body();
  call(AtEOXact_GUC, false, level);
  SetUserIdAndSecContext(user, context);
}

void run_as_extension_owner(const char* extension, const std::function<void()>& body) {
  run_as(call(extension_owner, extension), [&] {
    call(set_config_option, "search_path", "pg_catalog, pg_temp", PGC_USERSET, PGC_S_SESSION,
         GUC_ACTION_SAVE, true, 0, false);
    body();
  });
}

}  // namespace geoshard::pg
