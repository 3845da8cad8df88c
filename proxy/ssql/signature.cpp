#include "proxy/ssql/signature.hpp"

#include <algorithm>

#include "proxy/catalog/sql.hpp"

namespace geoshard::proxy {
namespace {

constexpr const char* kParameters = R"(
    SELECT coalesce(a.name, ''), a.type
    FROM pg_proc p, unnest(coalesce(p.proallargtypes, p.proargtypes::oid[]), p.proargmodes,
                           p.proargnames) WITH ORDINALITY a (type, mode, name, n)
    WHERE p.oid = $1::oid AND strpos($2, coalesce(a.mode, 'i')::text) > 0 ORDER BY n)";

std::string type_name(Oid type) {
  return pg::call(format_type_extended, type, -1,
                  FORMAT_TYPE_TYPEMOD_GIVEN | FORMAT_TYPE_FORCE_QUALIFY);
}

}  // namespace

Signature::Signature(Oid function)
    : function_(function), result_(pg::call(get_func_rettype, function)) {
  const pg::TextRow row = run_sql(R"(
      SELECT format('%s.%I', pronamespace::regnamespace, proname), oid::regprocedure
      FROM pg_proc WHERE oid = $1::oid)",
                                  {std::to_string(function)})
                              .at(0);
  name_ = *row[0];
  text_ = *row[1];
  for (const pg::TextRow& argument : run_sql(kParameters, {std::to_string(function), "ibv"})) {
    arguments_.push_back({*argument[0], to_oid(*argument[1])});
  }
  read_result();

  std::vector<Field> all = arguments_;
  all.insert(all.end(), columns_.begin(), columns_.end());
  for (const Field& field : all) {
    if (pg::call(get_typtype, field.type) != TYPTYPE_PSEUDO) continue;
    throw Error(sqlstate::kFeatureNotSupported,
                "cannot distribute " + label() + " because it uses type " + type_name(field.type))
        .with_hint("Declare the types of all its arguments and result columns.");
  }
}

void Signature::read_result() {
  const bool is_composite = pg::call(get_typtype, result_) == TYPTYPE_COMPOSITE;
  const std::vector<pg::TextRow> columns =
      is_composite ? run_sql(
                         "SELECT attname, atttypid FROM pg_attribute WHERE attrelid = $1::oid "
                         "AND attnum > 0 AND NOT attisdropped ORDER BY attnum",
                         {std::to_string(pg::call(get_typ_typrelid, result_))})
                   : run_sql(kParameters, {std::to_string(function_), "obt"});
  for (const pg::TextRow& column : columns) columns_.push_back({*column[0], to_oid(*column[1])});
  if (is_composite) return;
  if (columns_.empty()) columns_.push_back({"", result_});
  // A result that is one column without a name goes by the function's.
  if (columns_.size() == 1 && columns_[0].name.empty()) {
    columns_[0].name = pg::call(get_func_name, function_);
  }
}

int Signature::argument_number(const std::string& name) const {
  for (int number = 1; number <= std::ssize(arguments_); ++number) {
    const bool is_named = !name.empty() && name == arguments_[number - 1].name;
    if (is_named || name == "$" + std::to_string(number)) return number;
  }
  throw Error(sqlstate::kInvalidParameterValue, label() + " has no argument \"" + name + "\"")
      .with_hint("Give an argument's name, or its position as in '$1'.");
}

std::string Signature::node_query(const std::vector<std::string>& key) const {
  const bool is_composite = pg::call(get_typtype, result_) == TYPTYPE_COMPOSITE;
  std::string keys;
  for (const std::string& name : key) {
    const auto is_it = [&](const Field& column) { return column.name == name; };
    if (std::none_of(columns_.begin(), columns_.end(), is_it)) {
      throw Error(sqlstate::kUndefinedColumn,
                  label() + " returns no column \"" + name + "\" for distinct_on");
    }
    keys += keys.empty() ? "geoshard_row." : ", geoshard_row.";
    keys += is_composite || result_ == RECORDOID ? quoted_name(name) : "*";
  }
  const bool is_variadic = OidIsValid(pg::call(get_func_variadictype, function_));
  std::string arguments;
  for (size_t i = 0; i < arguments_.size(); ++i) {
    arguments += i > 0 ? ", " : "";
    arguments += is_variadic && i + 1 == arguments_.size() ? "VARIADIC " : "";
    arguments += "$1[" + std::to_string(i + 1) + "]::" + type_name(arguments_[i].type);
  }
  return "SELECT ROW(" + keys + ")::text, ROW(geoshard_row.*)::text FROM " + name_ + "(" +
         arguments + ") geoshard_row";
}

}  // namespace geoshard::proxy
