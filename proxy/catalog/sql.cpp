#include "proxy/catalog/sql.hpp"

#include "extension/pg/rows/stored_type.hpp"
#include "extension/pg/run_as.hpp"

extern "C" {
#include <access/xact.h>
#include <executor/spi.h>
#include <utils/snapmgr.h>
}

namespace geoshard::proxy {
namespace {

void execute(const char* sql, const pg::TextRow& parameters) SERVER_STYLE {
  const size_t count = parameters.size();
  auto* types = pg::allocate<Oid>(count);
  auto* values = pg::allocate<Datum>(count);
  auto* nulls = pg::allocate<char>(count);
  for (size_t i = 0; i < count; ++i) {
    types[i] = TEXTOID;
    values[i] = parameters[i] ? CStringGetTextDatum(parameters[i]->c_str()) : Datum{0};
    nulls[i] = parameters[i] ? ' ' : 'n';
  }
  SPIPlanPtr plan = SPI_prepare(sql, static_cast<int>(count), types);
  const int status = SPI_execute_snapshot(plan, values, nulls, GetLatestSnapshot(), InvalidSnapshot,
                                          false, true, 0);
  if (status < 0) elog(ERROR, "a catalog query failed: %s", SPI_result_code_string(status));
}

std::vector<pg::TextRow> result_rows() {
  std::vector<pg::TextRow> rows;
  const pg::PortableFormats formats;
  for (uint64 i = 0; SPI_tuptable != nullptr && i < SPI_processed; ++i) {
    pg::TextRow& row = rows.emplace_back(SPI_tuptable->tupdesc->natts);
    for (int column = 0; column < std::ssize(row); ++column) {
      const char* value =
          pg::call(SPI_getvalue, SPI_tuptable->vals[i], SPI_tuptable->tupdesc, column + 1);
      if (value != nullptr) row[column] = value;
    }
  }
  return rows;
}

}  // namespace

std::vector<pg::TextRow> run_sql(const std::string& sql, const pg::TextRow& parameters) {
  std::vector<pg::TextRow> rows;
  pg::run_as_extension_owner(kExtension, [&] {
    pg::call(SPI_connect);
    pg::call(execute, sql.c_str(), parameters);
    rows = result_rows();
    pg::call(SPI_finish);
  });
  pg::call(CommandCounterIncrement);
  return rows;
}

std::optional<std::string> sql_value(const std::string& sql, const pg::TextRow& parameters) {
  const std::vector<pg::TextRow> rows = run_sql(sql, parameters);
  return rows.empty() ? std::nullopt : rows.front().front();
}

std::string quoted_name(const std::string& name) {
  return pg::call(quote_identifier, name.c_str());
}

std::string qualified_name(Oid relation) {
  return pg::call([&] {
    return quote_qualified_identifier(get_namespace_name(get_rel_namespace(relation)),
                                      get_rel_name(relation));
  });
}

std::string table_label(Oid relation) {
  return std::string("\"") + pg::call(get_rel_name, relation) + "\"";
}

std::string to_hex(std::string_view bytes) {
  std::string text = "\\x" + std::string(bytes.size() * 2, '\0');
  hex_encode(bytes.data(), bytes.size(), text.data() + 2);
  return text;
}

std::string from_hex(std::string_view text) {
  const std::string_view digits = text.substr(2);
  std::string bytes(digits.size() / 2, '\0');
  bytes.resize(pg::call(hex_decode, digits.data(), digits.size(), bytes.data()));
  return bytes;
}

}  // namespace geoshard::proxy
