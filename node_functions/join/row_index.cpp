#include "node_functions/join/row_index.hpp"

#include "extension/pg/postgis.hpp"

extern "C" {
#include <access/detoast.h>
#include <access/toast_compression.h>
#include <common/pg_lzcompress.h>
}

namespace geoshard::node {
namespace {

/// The default compression can write to our memory directly. Any other goes through a copy.
void expand_into(varlena* value, char* out, int32 size) SERVER_STYLE {
  if (VARATT_IS_EXTERNAL(value)) value = detoast_external_attr(value);
  if (!VARATT_IS_COMPRESSED(value) ||
      VARDATA_COMPRESSED_GET_COMPRESS_METHOD(value) != TOAST_PGLZ_COMPRESSION_ID) {
    const varlena* plain = pg_detoast_datum_packed(value);
    std::memcpy(out, VARDATA_ANY(plain), size);
  } else if (pglz_decompress(reinterpret_cast<char*>(value) + VARHDRSZ_COMPRESSED,
                             static_cast<int32>(VARSIZE(value) - VARHDRSZ_COMPRESSED), out, size,
                             true) != size) {
    ereport(ERROR, errcode(ERRCODE_DATA_CORRUPTED), errmsg("compressed geometry is corrupt"));
  }
}

}  // namespace

void RowIndex::assign(const RowSet& set, bool keep_order) {
  arena_.reset();
  sphere_shapes_.clear();
  sphere_bytes_ = 0;
  tree_ = {};

  const std::vector<Row*>& rows = set.rows();
  std::vector<Row*> wrapping;
  has_wrapping_rows_ = set.has_wrapping_rows();
  if (has_wrapping_rows_) {
    std::vector<Box> boxes = set.boxes();
    for (size_t i = 0; i < rows.size(); ++i) {
      if (!rows[i]->wraps) continue;
      const SphereBounds both = rows[i]->boxes();
      boxes[i] = both.begin()[0];
      boxes.push_back(both.begin()[1]);
      wrapping.push_back(rows[i]);
    }
    tree_ = BoxTree(boxes);
  } else {
    tree_ = keep_order ? BoxTree::in_given_order(set.boxes()) : BoxTree(set.boxes());
  }

  entries_.resize(tree_.size());
  for (uint32_t position = 0; position < entries_.size(); ++position) {
    const uint32_t i = tree_.ordinal(position);
    entries_[position] = {i < rows.size() ? rows[i] : wrapping[i - rows.size()], nullptr};
  }
}

const SphereShape& RowIndex::sphere_shape(Entry& entry) {
  if (entry.shape == nullptr) {
    entry.shape = &sphere_shapes_.emplace_back(expand(*entry.row));
    sphere_bytes_ += sizeof(SphereShape) + sphere_shapes_.back().memory_bytes();
  }
  return *static_cast<SphereShape*>(entry.shape);
}

StoredGeometry RowIndex::expand(const Row& row) {
  const Datum key = PointerGetDatum(row.key());
  if (!VARATT_IS_COMPRESSED(key) && !VARATT_IS_EXTERNAL(key)) return pg::stored_geometry(key);
  const pg::ContextScope scope(scratch_);
  const size_t size = row.key_size() - VARHDRSZ;
  char* bytes = arena_.allocate(size);
  pg::call([&] {
    expand_into(row.key(), bytes, static_cast<int32>(size));
    MemoryContextReset(scratch_);
  });
  return StoredGeometry({bytes, size});
}

}  // namespace geoshard::node
