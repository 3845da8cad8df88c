#include "extension/pg/rows/row_codec.hpp"

#include "extension/pg/postgis.hpp"
#include "extension/pg/rows/stored_type.hpp"

extern "C" {
#include <access/transam.h>
#include <mb/pg_wchar.h>
}

namespace geoshard::pg {
namespace {

using Kind = ColumnCodec::Kind;

Kind kind_of(Oid type) SERVER_STYLE {
  const Oid stored = stored_type(type);
  if (stored == TEXTOID && type != TEXTOID) return Kind::kTextIo;
  if (get_typbyval(stored)) return Kind::kByValue;
  switch (stored) {
    case BYTEAOID:
      return Kind::kBytes;
    case TEXTOID:
    case VARCHAROID:
    case BPCHAROID:
    case JSONOID:
    case XMLOID:
    case PG_NODE_TREEOID:
      return Kind::kText;
    case UUIDOID:
    case TIDOID:
    case INTERVALOID:
      return Kind::kFixed;
    default:
      break;
  }
  if (stored < FirstGenbkiObjectId) return Kind::kBinaryIo;
  const Postgis* postgis = find_postgis();
  if (postgis->is_spatial(stored)) return Kind::kGeometry;
  // The boxes have no binary form, and their text drops digits.
  return stored == postgis->box2d || stored == postgis->box3d ? Kind::kFixed : Kind::kTextIo;
}

ColumnCodec codec_for(Oid declared_type, bool for_input) SERVER_STYLE {
  const Oid type = getBaseType(declared_type);
  ColumnCodec codec{.kind = kind_of(type), .width = get_typlen(type)};
  if (codec.kind != Kind::kBinaryIo && codec.kind != Kind::kTextIo) return codec;
  const bool binary = codec.kind == Kind::kBinaryIo;
  Oid function = InvalidOid;
  if (for_input) {
    (binary ? getTypeBinaryInputInfo : getTypeInputInfo)(type, &function, &codec.io_parameter);
  } else {
    bool is_varlena = false;
    (binary ? getTypeBinaryOutputInfo : getTypeOutputInfo)(type, &function, &is_varlena);
  }
  fmgr_info(function, &codec.convert);
  return codec;
}

std::vector<ColumnCodec> codecs_for(std::span<const Oid> types, bool for_input) {
  std::vector<ColumnCodec> codecs;
  for (const Oid type : types) codecs.push_back(call(codec_for, type, for_input));
  return codecs;
}

void encode_by_value(BatchBuilder& builder, Datum value, int width) {
  switch (width) {
    case 1:
      return builder.add_value(DatumGetChar(value));
    case 2:
      return builder.add_value(DatumGetInt16(value));
    case 4:
      return builder.add_value(DatumGetInt32(value));
    default:
      return builder.add_value(value);
  }
}

Datum decode_by_value(const char* bytes, int width) {
  switch (width) {
    case 1:
      return CharGetDatum(*bytes);
    case 2:
      return Int16GetDatum(load<int16_t>(bytes));
    case 4:
      return Int32GetDatum(load<int32_t>(bytes));
    default:
      return load<Datum>(bytes);
  }
}

std::string_view converted(ColumnCodec& column, Datum value) {
  const PortableFormats formats;
  if (column.kind == Kind::kTextIo) return call(OutputFunctionCall, &column.convert, value);
  return varlena_bytes(PointerGetDatum(call(SendFunctionCall, &column.convert, value)));
}

void verify_text(std::string_view text) {
  unsigned char high_bits = 0;
  for (const char c : text) high_bits |= static_cast<unsigned char>(c | (c - 1));
  if (high_bits >= 0x80) call(pg_verifymbstr, text.data(), static_cast<int>(text.size()), false);
}

Datum parsed(ColumnCodec& column, std::string_view bytes) {
  if (column.kind == Kind::kTextIo) verify_text(bytes);
  const PortableFormats formats;
  return call([&] {
    // Input functions want a terminator, and may write to their buffer.
    const int size = static_cast<int>(bytes.size());
    StringInfoData copy{.data = allocate<char>(size + 1), .len = size, .maxlen = size + 1};
    bytes.copy(copy.data, size);
    return column.kind == Kind::kTextIo
               ? InputFunctionCall(&column.convert, copy.data, column.io_parameter, -1)
               : ReceiveFunctionCall(&column.convert, &copy, column.io_parameter, -1);
  });
}

}  // namespace

std::vector<Oid> column_types(TupleDesc columns) {
  std::vector<Oid> types(columns->natts);
  for (size_t i = 0; i < types.size(); ++i) types[i] = TupleDescAttr(columns, i)->atttypid;
  return types;
}

RowEncoder::RowEncoder(std::span<const Oid> types)
    : columns_(codecs_for(types, false)), builder_(types.size()) {}

void RowEncoder::add(const Datum* values, const bool* nulls) {
  builder_.begin_row();
  for (size_t i = 0; i < columns_.size(); ++i) {
    ColumnCodec& column = columns_[i];
    if (nulls[i]) {
      builder_.set_null(i);
    } else if (column.kind == Kind::kByValue) {
      encode_by_value(builder_, values[i], column.width);
    } else if (column.kind == Kind::kFixed) {
      builder_.add_fixed({DatumGetPointer(values[i]), static_cast<size_t>(column.width)});
    } else if (column.kind == Kind::kBinaryIo || column.kind == Kind::kTextIo) {
      builder_.add_varlena(converted(column, values[i]));
    } else {
      builder_.add_varlena(varlena_bytes(values[i]));
    }
  }
}

RowDecoder::RowDecoder(std::span<const Oid> types) : columns_(codecs_for(types, true)) {}

void RowDecoder::open(std::string batch) {
  batch_ = std::move(batch);
  parser_ = BatchParser(batch_, columns_.size());
}

bool RowDecoder::next(Datum* values, bool* nulls) {
  if (!parser_.next_row()) return false;
  for (size_t i = 0; i < columns_.size(); ++i) {
    nulls[i] = parser_.is_null(i);
    values[i] = nulls[i] ? Datum{0} : decode(columns_[i]);
  }
  return true;
}

Datum RowDecoder::decode(ColumnCodec& column) {
  if (column.kind == Kind::kByValue) {
    return decode_by_value(parser_.fixed(column.width), column.width);
  }
  if (column.kind == Kind::kFixed) {
    const char* bytes = parser_.fixed(column.width);
    return PointerGetDatum(std::memcpy(call(palloc, column.width), bytes, column.width));
  }
  const std::string_view bytes = parser_.varlena();
  if (column.kind == Kind::kBinaryIo || column.kind == Kind::kTextIo) return parsed(column, bytes);
  if (column.kind == Kind::kText) verify_text(bytes);
  if (column.kind == Kind::kGeometry) StoredGeometry(bytes).validate();
  return PointerGetDatum(bytes.data() - kVarlenaHeaderSize);
}

}  // namespace geoshard::pg
