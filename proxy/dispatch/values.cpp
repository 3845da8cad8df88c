#include "proxy/dispatch/values.hpp"

#include <charconv>

#include "extension/core/join/fragment_sql.hpp"
#include "extension/pg/postgis.hpp"
#include "extension/pg/rows/stored_type.hpp"

namespace geoshard::proxy {
namespace {

/// The protocol allows 65535.
constexpr size_t kMostParameters = 1000;

/// The type's own text keeps only 15 digits. In memory it has flags, and then the ranges of x and
/// y.
const char* exact_box2d_text(Datum box) SERVER_STYLE {
  const auto bound = [&](size_t i) { return load<double>(DatumGetPointer(box) + 8 + 8 * i); };
  return psprintf("BOX(%.17g %.17g,%.17g %.17g)", bound(0), bound(2), bound(1), bound(3));
}

const char* text_of(const Value& value) SERVER_STYLE {
  if (getBaseType(value.type) == pg::find_postgis()->box2d) return exact_box2d_text(value.datum);
  Oid function = InvalidOid;
  bool is_varlena = false;
  getTypeOutputInfo(value.type, &function, &is_varlena);
  return OidOutputFunctionCall(function, value.datum);
}

/// Text drops a box that was set apart from the coordinates, as _ST_Expand sets it.
bool survives_as_text(const Value& value, const char* text) {
  const Oid type = pg::call(getBaseType, value.type);
  if (!pg::call(pg::find_postgis)->is_spatial(type)) return true;
  const Datum parsed = pg::call([&] {
    Oid function = InvalidOid;
    Oid parameter = InvalidOid;
    getTypeInputInfo(type, &function, &parameter);
    return OidInputFunctionCall(function, const_cast<char*>(text), parameter, -1);
  });
  return pg::varlena_bytes(parsed) == pg::varlena_bytes(value.datum);
}

std::string stored_form_sql(const Value& value) {
  const char* type = pg::call(pg::stored_type_name, value.type);
  return "geoshard_node.from_stored(" + bytea_literal(pg::varlena_bytes(value.datum)) +
         ", NULL::" + type + ")";
}

}  // namespace

std::string SqlRenderer::value_sql(size_t number) {
  const Value& value = values_.at(number);
  if (!value.is_known) return "?";
  if (numbers_[number] == 0) {
    const pg::PortableFormats formats;
    const char* text = value.is_null ? nullptr : pg::call(text_of, value);
    if (text != nullptr && !survives_as_text(value, text)) return stored_form_sql(value);
    if (parameters_ == nullptr || parameters_->size() >= kMostParameters) {
      return text != nullptr ? pg::call(quote_literal_cstr, text) : "NULL";
    }
    parameters_->push_back(text != nullptr ? pg::Parameter::text(text) : pg::Parameter::null());
    numbers_[number] = parameters_->size();
  }
  return "$" + std::to_string(numbers_[number]);
}

std::string SqlRenderer::render(std::string_view sql,
                                const std::function<std::string(int)>& input) {
  std::string out;
  bool is_quoted = false;
  for (const char* at = sql.begin(); at != sql.end();) {
    const char c = *at++;
    is_quoted ^= c == '"';
    if (is_quoted || (c != '$' && c != '{')) {
      out += c;
      continue;
    }
    int number = 0;
    at = std::from_chars(at, sql.end(), number).ptr + (c == '{' ? 1 : 0);
    out += c == '$' ? value_sql(number) : input(number);
  }
  return out;
}

}  // namespace geoshard::proxy
