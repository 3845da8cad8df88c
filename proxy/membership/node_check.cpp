#include "proxy/membership/node_check.hpp"

#include "extension/pg/postgis.hpp"
#include "extension/pg/remote/wait.hpp"
#include "proxy/catalog/sql.hpp"
#include "proxy/membership/version_policy.hpp"

namespace geoshard::proxy {
namespace {

/// Something that must be the same on the proxy and on a node, lest their answers differ.
struct Trait {
  const char* name;
  const char* expression;  // @ stands for the schema of PostGIS
  const char* remedy;
};

constexpr const char* kSamePackages = "Install the same packages on the proxy and on every node.";

// Each expression can be evaluated where those before it have agreed.
constexpr Trait kTraits[] = {
    {"PostgreSQL major version", "current_setting('server_version_num')::int / 10000",
     kSamePackages},
    {"architecture", R"(concat_ws(' ', substring(version(), ' on ([^-,]+)'),
                                  substring(version(), '\d+-bit')))",
     "Run the proxy and every node on the same kind of processor."},
    {"encoding", "getdatabaseencoding()",
     "Create the node's database with the ENCODING of the proxy's."},
    {"collation", R"((SELECT concat_ws(' ', datcollate, datctype, daticulocale,
                                       pg_database_collation_actual_version(oid))
                      FROM pg_database WHERE datname = current_database()))",
     "Create the node's database with the locale of the proxy's, on the same operating system."},
    {"schema of PostGIS",
     "(SELECT extnamespace::regnamespace FROM pg_extension WHERE extname = 'postgis')",
     "Create the extension postgis in the same schema as on the proxy."},
    {"PostGIS version", "@.postgis_lib_version()", kSamePackages},
    {"version of the extension postgis",
     "(SELECT extversion FROM pg_extension WHERE extname = 'postgis')",
     "Run ALTER EXTENSION postgis UPDATE where it is older."},
    {"GEOS version", "split_part(@.postgis_geos_version(), '-', 1)", kSamePackages},
    {"PROJ version", "split_part(@.postgis_proj_version(), ' ', 1)", kSamePackages},
    {"spatial_ref_sys", R"((SELECT format('%s rows with checksum %s', count(*),
                                          left(md5(string_agg(md5(s::text), '' ORDER BY srid)), 8))
                            FROM @.spatial_ref_sys s))",
     "Make the contents of spatial_ref_sys on the node equal to the proxy's."},
};

class Examination {
 public:
  explicit Examination(pg::Connection& connection)
      : connection_(connection), subject_("node \"" + connection.address().node + "\" ") {}

  std::vector<pg::TextRow> rows(std::string sql) {
    const pg::ReplyPtr reply = connection_.send({std::move(sql)});
    return pg::await(reply).rows;
  }

  std::string value(const std::string& expression) {
    return rows("SELECT " + expression).at(0).at(0).value_or("");
  }

  void require(const std::string& condition, const std::string& fault, const std::string& remedy) {
    if (value(condition) != "t") throw failure(fault).with_hint(remedy);
  }

  void compare(const char* name, const std::string& own, const std::string& expression,
               const char* remedy) {
    const std::string theirs = value(expression);
    if (theirs == own) return;
    throw failure(std::string("differs from the proxy in its ") + name)
        .with_detail("The node has " + theirs + ", and the proxy " + own + ".")
        .with_hint(remedy);
  }

  /// Even where any version will do, there must be one.
  void check_versions() const {
    const pg::Versions& found = connection_.versions();
    if (accepts_any_version() && !found.library.empty() && !found.extension.empty()) return;
    if (const auto fault = pg::version_fault(connection_.address().node, found))
      throw Error(*fault);
  }

  [[nodiscard]] Error failure(const std::string& fault) const {
    return {sqlstate::kObjectNotInPrerequisiteState, subject_ + fault};
  }

 private:
  pg::Connection& connection_;
  std::string subject_;
};

void check_installation(Examination& node) {
  node.require("NOT pg_is_in_recovery()", "is a standby", "Promote it, or name its primary.");
  node.check_versions();
  node.require("NOT EXISTS (SELECT FROM pg_extension WHERE extname = 'geoshard')", "is a proxy",
               "Give each node a database of its own.");
  node.require(
      "current_setting('max_prepared_transactions')::int > 0",
      "does not allow prepared transactions",
      "Set max_prepared_transactions to the proxy's max_connections, and restart the node.");

  const bool is_authorized = node.value(R"(
      has_schema_privilege('geoshard_node', 'USAGE') AND has_schema_privilege('geoshard_data', 'CREATE')
      AND (SELECT bool_and(has_function_privilege(oid, 'EXECUTE')) FROM pg_proc
           WHERE pronamespace = 'geoshard_node'::regnamespace))") == "t";
  if (!is_authorized) {
    Error error = node.failure("has not authorized role " + node.value("quote_ident(user)"));
    error.code = sqlstate::kInsufficientPrivilege;
    throw std::move(error).with_hint(
        "As a superuser on the node, run SELECT geoshard_node.authorize(" +
        node.value("quote_literal(quote_ident(user))") + ").");
  }
}

std::string with_schema(std::string_view expression, const std::string& schema) {
  std::string out;
  for (const char c : expression) out += c == '@' ? schema : std::string(1, c);
  return out;
}

}  // namespace

NodeFacts check_node(pg::Connection& connection) {
  Examination node(connection);
  check_installation(node);
  const std::string schema =
      quoted_name(pg::call([] { return get_namespace_name(pg::find_postgis()->schema); }));
  for (const Trait& trait : kTraits) {
    const std::string expression = with_schema(trait.expression, schema);
    node.compare(trait.name, sql_value("SELECT " + expression).value_or(""), expression,
                 trait.remedy);
  }

  NodeFacts facts{node.value("geoshard_node.instance()")};
  for (const pg::TextRow& self :
       node.rows("SELECT cluster_id, name, node_id FROM geoshard_node.member WHERE is_self")) {
    facts.membership = {self.at(0).value(), self.at(1).value(), std::stoi(self.at(2).value())};
  }
  return facts;
}

}  // namespace geoshard::proxy
