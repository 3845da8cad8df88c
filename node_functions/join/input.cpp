#include "node_functions/join/input.hpp"

#include <cmath>

#include "extension/pg/postgis.hpp"
#include "extension/pg/spheroid.hpp"

extern "C" {
#include <access/detoast.h>
}

namespace geoshard::node {
namespace {

constexpr int32_t kDefaultGeographySrid = 4326;

/// Any two empty geometries are equal, so for ST_Equals they all lie in one far corner.
constexpr Box kHomeOfEmpties{kFloatMax, kFloatMax, kFloatMax, kFloatMax};

constexpr size_t padded(size_t size) { return (size + 7) & ~size_t{7}; }

std::string_view whole(const varlena* value) {
  return {reinterpret_cast<const char*>(value), VARSIZE_ANY(value)};
}

/// Zeroes the padding too, which may be written to disk.
size_t copy_padded(std::string_view value, char* row, size_t offset) {
  const size_t end = offset + padded(value.size());
  std::memset(row + end - 8, 0, 8);
  std::memcpy(row + offset, value.data(), value.size());
  return end;
}

}  // namespace

Input::Input(PlanState* child, const JoinPlan& plan, bool is_build, MemoryContext scratch)
    : reader_(child),
      predicate_(plan.predicate),
      on_geography_(plan.on_geography),
      key_is_cast_((is_build ? plan.build : plan.probe).key_is_cast),
      is_build_(is_build),
      keeps_unmatched_(is_build ? emits_unmatched_builds(plan.kind)
                                : emits_unmatched_probes(plan.kind)),
      key_index_((is_build ? plan.build : plan.probe).key_column - 1),
      reach_index_((is_build ? plan.build : plan.probe).reach_column - 1),
      scratch_(scratch) {
  reader_.need_column(key_index_);
  if (reach_index_ >= 0) reader_.need_column(reach_index_);
}

void Input::keep_column(int column) {
  for (const Column& kept : columns_) {
    if (kept.index == column - 1) return;
  }
  const FormData_pg_attribute* attribute = TupleDescAttr(ExecGetResultType(child()), column - 1);
  columns_.push_back({column - 1, attribute->attlen, attribute->attbyval});
  reader_.need_column(column - 1);
}

Unpacker::Column Input::locate(int column, int target) const {
  uint32_t i = 0;
  while (columns_[i].index != column - 1) ++i;
  return {static_cast<uint32_t>(words_offset()) + i * 8, i + 1, static_cast<uint32_t>(target),
          columns_[i].by_value};
}

void Input::start(const Constants& constants) {
  reader_.forget_page();
  is_exhausted_ = false;
  any_constant_is_null_ = constants.any_is_null;
  // The build input, being the smaller, is the one widened by a constant distance.
  widening_ = is_build_ ? constants.distance : 0;
  allows_shortcut_ = !on_geography_ && reach_index_ < 0 && !constants.any_is_null;
  for (const Column& column : columns_) {
    allows_shortcut_ &= column.by_value || column.index == key_index_;
  }
}

template <class Function, class... Arguments>
auto Input::call_in_scratch(Function function, Arguments... arguments) {
  const pg::ContextScope scope(scratch_);
  used_scratch_ = true;
  return pg::call(function, arguments...);
}

/// A pointer to memory does not outlive the tuple. One into a TOAST table does.
inline varlena* Input::self_contained(Datum value) {
  auto* stored = reinterpret_cast<varlena*>(DatumGetPointer(value));
  const bool points_to_memory = VARATT_IS_EXTERNAL(stored) && !VARATT_IS_EXTERNAL_ONDISK(stored);
  return points_to_memory ? call_in_scratch(detoast_external_attr, stored) : stored;
}

inline void Input::describe_on_plane(const StoredGeometry& geometry, double reach) {
  header_.box = geometry.box();
  if (reach > 0) header_.box = header_.box.widened(reach);
  if (predicate_ == Predicate::kEquals && header_.box.is_empty()) header_.box = kHomeOfEmpties;
}

void Input::describe_on_sphere(const StoredGeometry& geometry, double reach) {
  if (header_.srid <= 0) header_.srid = kDefaultGeographySrid;
  if (header_.srid != last_.srid) last_ = {header_.srid, pg::spheroid_of(header_.srid)};
  if (key_is_cast_ && (!last_.spheroid || geometry.type() >= GeometryType::kCollection)) {
    // The cast raises the errors for these.
    call_in_scratch(
        [](const char* key) {
          return OidFunctionCall1(pg::find_postgis()->geography_cast, PointerGetDatum(key));
        },
        key_.data());
  }
  const double angle = last_.spheroid ? last_.spheroid->angle_covering(reach) : HUGE_VAL;
  const SphereBounds bounds = sphere_bounds(coordinate_box(geometry), angle);
  if (bounds.size() > 0) header_.box = *bounds.begin();
  if (bounds.size() > 1) {
    header_.box.xmax = bounds.begin()[1].xmax;
    header_.wraps = true;
  }
}

inline void Input::describe_key(Datum value, double reach) {
  varlena* key = self_contained(value);
  varlena* readable = key;
  if (VARATT_IS_COMPRESSED(key) || VARATT_IS_EXTERNAL(key)) {
    // A key that has its box in its header stays packed until some pair needs it.
    const bool is_geodetic = on_geography_ && !key_is_cast_;
    if (!is_geodetic) {
      readable = call_in_scratch(detoast_attr_slice, key, 0, int32{StoredGeometry::kHeaderSize});
    }
    if (is_geodetic || !pg::stored_geometry(PointerGetDatum(readable)).stored_box()) {
      readable = key = call_in_scratch(detoast_attr, key);
    }
  }
  key_ = whole(key);
  const StoredGeometry geometry({VARDATA_ANY(readable), VARSIZE_ANY_EXHDR(readable)});
  header_.key_offset = static_cast<uint16_t>(key_offset());
  header_.srid = geometry.srid();
  if (readable == key && geometry.is_point()) {
    const char* coordinates = geometry.as_point().data;
    if (load<planar::Point>(coordinates).is_in_range()) {
      header_.point_offset = static_cast<uint16_t>(key_offset() + (coordinates - key_.data()));
    }
  }
  if (on_geography_) {
    describe_on_sphere(geometry, reach);
  } else {
    describe_on_plane(geometry, reach);
  }
}

bool Input::measure(const TupleView& tuple) {
  if (std::exchange(used_scratch_, false)) pg::call(MemoryContextReset, scratch_);
  header_ = {};
  header_.has_reach = reach_index_ >= 0;
  key_ = {};
  if (!tuple.nulls[key_index_] && !any_constant_is_null_ &&
      !(header_.has_reach && tuple.nulls[reach_index_])) {
    const double reach = header_.has_reach ? DatumGetFloat8(tuple.values[reach_index_]) : widening_;
    describe_key(tuple.values[key_index_], reach);
  } else if (!keeps_unmatched_) {
    return false;
  }

  size_t size = key_offset() + padded(key_.size());
  for (Column& column : columns_) {
    const Datum value = tuple.values[column.index];
    column.value = {};
    if (tuple.nulls[column.index]) {
      header_.has_nulls = true;
    } else if (!column.by_value && !(column.index == key_index_ && header_.has_key())) {
      const char* data = DatumGetPointer(value);
      column.value =
          column.length == -1
              ? whole(self_contained(value))
              : std::string_view(data, column.length > 0 ? column.length : std::strlen(data) + 1);
      size += padded(column.value.size());
    }
  }
  if (header_.has_nulls) size += padded(columns_.size());
  if (size > MaxAllocSize) {
    throw Error(sqlstate::kProgramLimitExceeded, "a row of a spatial join is larger than 1 GB")
        .with_hint("Select fewer columns, or set geoshard.enable_spatial_join to off.");
  }
  header_.size = static_cast<uint32_t>(size);
  return true;
}

Row* Input::write(const TupleView& tuple, char* memory) {
  Row* row = new (memory) Row(header_);
  auto* word = reinterpret_cast<Datum*>(row + 1);
  if (row->has_reach) {
    *word++ = tuple.values[reach_index_];
  }
  size_t end = key_offset();
  if (row->has_key()) end = copy_padded(key_, memory, end);
  for (const Column& column : columns_) {
    if (column.by_value) {
      *word++ = tuple.values[column.index];
    } else if (column.value.empty()) {
      *word++ = key_offset();  // it is the key, or null
    } else {
      *word++ = end;
      end = copy_padded(column.value, memory, end);
    }
  }
  if (row->has_nulls) {
    std::memset(memory + end, 0, row->size - end);
    char* flag = memory + row->size;
    for (const Column& column : columns_) *--flag = static_cast<char>(tuple.nulls[column.index]);
  }
  return row;
}

}  // namespace geoshard::node
