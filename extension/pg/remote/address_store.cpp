#include "extension/pg/remote/address_store.hpp"

#include <libpq-fe.h>

#include <memory>

#include "extension/pg/extension_member.hpp"
#include "extension/pg/run_as.hpp"

extern "C" {
#include <access/xact.h>
#include <catalog/dependency.h>
#include <catalog/pg_foreign_server.h>
#include <commands/defrem.h>
#include <foreign/foreign.h>
}

namespace geoshard::pg {
namespace {

/// A server's options are public, and a mapping's are not.
bool is_credential(const std::string& keyword) {
  return keyword == "user" || keyword == "password" || keyword == "sslpassword";
}

void refuse_local_files(const ConnectionOptions& options) {
  bool has_password = false;
  for (const auto& [keyword, value] : options) {
    has_password |= keyword == "password" && !value.empty();
    if (keyword == "passfile" || keyword == "service" || keyword == "sslcert" ||
        keyword == "sslkey") {
      throw Error(sqlstate::kInsufficientPrivilege,
                  "only a superuser may use the connection option \"" + keyword + "\"");
    }
  }
  if (!has_password) {
    throw Error(sqlstate::kPasswordRequired, "the connection string has no password")
        .with_detail("A role that is not a superuser must authenticate by password.");
  }
}

List* option_list(const ConnectionOptions& options, bool credentials) SERVER_STYLE {
  List* list = NIL;
  for (const auto& [keyword, value] : options) {
    if (is_credential(keyword) != credentials) continue;
    list = lappend(list, makeDefElem(pstrdup(keyword.c_str()),
                                     as_node(makeString(pstrdup(value.c_str()))), -1));
  }
  return list;
}

void create_server(const char* extension, const char* name, Oid owner, Oid role,
                   const ConnectionOptions& options) SERVER_STYLE {
  auto* create = makeNode(CreateForeignServerStmt);
  create->servername = pstrdup(name);
  create->fdwname = pstrdup(extension);
  create->options = option_list(options, false);
  const ObjectAddress server = CreateForeignServer(create);
  add_extension_member(extension, server.classId, server.objectId);

  auto* map = makeNode(CreateUserMappingStmt);
  map->user = makeNode(RoleSpec);
  map->user->roletype = OidIsValid(role) ? ROLESPEC_CSTRING : ROLESPEC_PUBLIC;
  map->user->rolename = OidIsValid(role) ? GetUserNameFromId(role, false) : nullptr;
  map->servername = create->servername;
  map->options = option_list(options, true);
  const ObjectAddress mapping = CreateUserMapping(map);
  recordDependencyOn(&mapping, &server, DEPENDENCY_AUTO);
  CommandCounterIncrement();
  AlterForeignServerOwner_oid(server.objectId, owner);
  CommandCounterIncrement();
}

}  // namespace

ConnectionOptions parse_conninfo(const std::string& conninfo) {
  const std::unique_ptr<PQconninfoOption, decltype(&PQconninfoFree)> parsed(
      PQconninfoParse(conninfo.c_str(), nullptr), PQconninfoFree);
  if (!parsed) {
    throw Error(sqlstate::kInvalidParameterValue, "the connection string is not valid")
        .with_hint(
            "Write it as \"host=db1 dbname=gis user=gis\" or as \"postgresql://gis@db1/gis\".");
  }
  ConnectionOptions options;
  for (const PQconninfoOption* option = parsed.get(); option->keyword != nullptr; ++option) {
    if (option->val != nullptr) options.emplace_back(option->keyword, option->val);
  }
  return options;
}

std::string format_conninfo(const ConnectionOptions& options) {
  std::string out;
  for (const auto& [keyword, value] : options) {
    out += keyword + "='";
    for (const char c : value) {
      if (c == '\\' || c == '\'') out += '\\';
      out += c;
    }
    out += "' ";
  }
  return out;
}

void store_address(const char* extension, const std::string& server, Oid role,
                   const ConnectionOptions& options) {
  if (!call(superuser)) refuse_local_files(options);
  const Oid owner = GetUserId();
  drop_address(server);
  run_as_extension_owner(
      extension, [&] { call(create_server, extension, server.c_str(), owner, role, options); });
}

void drop_address(const std::string& server) {
  const Oid found = call(get_foreign_server_oid, server.c_str(), true);
  if (OidIsValid(found)) call(drop_extension_member, ForeignServerRelationId, found);
}

}  // namespace geoshard::pg
