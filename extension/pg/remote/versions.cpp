#include "extension/pg/remote/versions.hpp"

#include "extension/pg/catalog_scan.hpp"

extern "C" {
#include <access/genam.h>
#include <access/table.h>
#include <catalog/pg_extension.h>
#include <utils/fmgroids.h>
#include <utils/rel.h>

/// Exported and writable, so that no compiler folds it into the code: strings(1) finds it, and the
/// upgrade test overwrites it in a copy of the library to make another release.
PGDLLEXPORT char geoshard_release[] = "geoshard release " GEOSHARD_VERSION;
}

namespace geoshard::pg {
namespace {

std::string installed_version(const char* extension) {
  Relation catalog = call(table_open, ExtensionRelationId, AccessShareLock);
  SysScanDesc scan = call([&] {
    ScanKeyData key;
    ScanKeyInit(&key, Anum_pg_extension_extname, BTEqualStrategyNumber, F_NAMEEQ,
                CStringGetDatum(extension));
    return systable_beginscan(catalog, ExtensionNameIndexId, true, nullptr, 1, &key);
  });
  std::string version;
  if (HeapTuple row = call(systable_getnext, scan)) {
    version = CatalogRow(row, RelationGetDescr(catalog)).bytes("extversion");
  }
  call(systable_endscan, scan);
  call(table_close, catalog, AccessShareLock);
  return version;
}

}  // namespace

const char* library_version() { return std::strrchr(geoshard_release, ' ') + 1; }

Versions Versions::here(const char* extension_name) {
  return {library_version(), installed_version(extension_name)};
}

Versions Versions::decode(std::string_view text) {
  const size_t space = text.find(' ');
  if (space == std::string_view::npos) return {};
  return {std::string(text.substr(0, space)), std::string(text.substr(space + 1))};
}

std::optional<Error> version_fault(const std::string& node, const Versions& found,
                                   const std::string& required) {
  const auto fault = [&](const std::string& predicate, const char* remedy) {
    return Error(sqlstate::kObjectNotInPrerequisiteState, "node \"" + node + "\" " + predicate)
        .with_hint(remedy);
  };
  if (found.library.empty()) {
    return fault("has not preloaded geoshard_node",
                 "Add geoshard_node to shared_preload_libraries, and restart the node.");
  }
  if (found.library != required) {
    return fault("runs geoshard " + found.library + ", but its caller runs " + required,
                 "Install the same version on the proxy and on every node, and restart them.");
  }
  if (found.extension.empty()) {
    return fault("does not have the extension geoshard_node",
                 "Run CREATE EXTENSION geoshard_node CASCADE in the node's database.");
  }
  if (found.extension != found.library) {
    return fault("runs geoshard " + found.library + ", but its extension is at " + found.extension,
                 "Run ALTER EXTENSION geoshard_node UPDATE in the node's database.");
  }
  return std::nullopt;
}

}  // namespace geoshard::pg
