#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "extension/core/box.hpp"
#include "extension/core/bytes.hpp"
#include "extension/core/stored_geometry.hpp"

namespace geoshard {

/// What a set of rows really covers: the coordinate box of each lies wholly in one of `boxes`.
/// One box would not do, since a single vast row would then make every pair of fragments meet.
struct Cover {
  static constexpr int32_t kNoSrid = -1;
  static constexpr int32_t kMixedSrids = -2;

  std::vector<Box> boxes;
  int32_t srid = kNoSrid;  // that of every row, EMPTY ones too
  bool has_empty = false;  // some row is not NULL but has no box

  [[nodiscard]] bool is_blank() const { return boxes.empty() && !has_empty; }
  [[nodiscard]] Box extent() const;
  [[nodiscard]] bool holds(const StoredGeometry& geometry) const;
  void add(const Cover& other);

  /// This is a stored format.
  [[nodiscard]] std::string encode() const;
  static Cover decode(std::string_view bytes);

  friend bool operator==(const Cover&, const Cover&) = default;
};

/// The SRID of two sets of rows together.
int32_t common_srid(int32_t a, int32_t b);

/// Builds a cover in bounded memory. It is tight when neighbours are added one after another.
class CoverBuilder {
 public:
  static constexpr size_t kDefaultBoxes = 64;

  void add(const StoredGeometry& geometry);
  void add(const Box& box);
  Cover finish(size_t most_boxes = kDefaultBoxes) &&;

 private:
  Cover cover_;
};

void append_boxes(std::string& out, const std::vector<Box>& boxes);
std::vector<Box> read_boxes(ByteReader& reader);

}  // namespace geoshard
