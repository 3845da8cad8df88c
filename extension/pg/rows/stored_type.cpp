#include "extension/pg/rows/stored_type.hpp"

#include <algorithm>

#include "extension/pg/postgis.hpp"

extern "C" {
#include <access/transam.h>
#include <mb/pg_wchar.h>
#include <utils/float.h>
}

namespace geoshard::pg {
namespace {

bool is_oid_alias(Oid type) {
  constexpr Oid kAliases[] = {REGPROCOID,      REGPROCEDUREOID, REGOPEROID,      REGOPERATOROID,
                              REGCLASSOID,     REGCOLLATIONOID, REGTYPEOID,      REGROLEOID,
                              REGNAMESPACEOID, REGCONFIGOID,    REGDICTIONARYOID};
  return std::find(std::begin(kAliases), std::end(kAliases), type) != std::end(kAliases);
}

}  // namespace

bool is_portable_type(Oid type) SERVER_STYLE {
  const Oid element = get_element_type(type);
  if (OidIsValid(element)) type = element;
  const char kind = get_typtype(type);
  if (type >= FirstGenbkiObjectId) {
    return kind == TYPTYPE_BASE && belongs_to_postgis(TypeRelationId, type);
  }
  return (kind == TYPTYPE_BASE || kind == TYPTYPE_RANGE || kind == TYPTYPE_MULTIRANGE) &&
         type != ACLITEMOID && !is_oid_alias(type);
}

Oid stored_type(Oid type) SERVER_STYLE {
  const Oid base = getBaseType(type);
  if (is_oid_alias(base)) return OIDOID;
  return is_portable_type(base) ? base : TEXTOID;
}

const char* stored_type_name(Oid type) SERVER_STYLE {
  // With the typmod given as none, bit and bpchar keep their unlimited lengths.
  return format_type_extended(stored_type(type), -1,
                              FORMAT_TYPE_TYPEMOD_GIVEN | FORMAT_TYPE_FORCE_QUALIFY);
}

PortableFormats::PortableFormats()
    : date_style_(std::exchange(DateStyle, USE_ISO_DATES)),
      interval_style_(std::exchange(IntervalStyle, INTSTYLE_POSTGRES)),
      float_digits_(std::exchange(extra_float_digits, 3)),
      client_encoding_(pg_get_client_encoding()) {
  // Neither call reads the catalog: the one needs no conversion, and the other's is cached.
  if (client_encoding_ != GetDatabaseEncoding()) SetClientEncoding(GetDatabaseEncoding());
}

PortableFormats::~PortableFormats() {
  DateStyle = date_style_;
  IntervalStyle = interval_style_;
  extra_float_digits = float_digits_;
  if (client_encoding_ != GetDatabaseEncoding()) SetClientEncoding(client_encoding_);
}

}  // namespace geoshard::pg
