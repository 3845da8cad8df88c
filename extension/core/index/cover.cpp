#include "extension/core/index/cover.hpp"

#include <algorithm>
#include <utility>

#include "extension/core/hilbert.hpp"
#include "extension/core/sphere/bounds.hpp"

namespace geoshard {
namespace {

constexpr uint8_t kFormatVersion = 1;
constexpr size_t kWorkingBoxes = 8192;

/// The perimeter term orders merges among boxes without area, such as points on one line.
double bulk(const Box& box) {
  const double side = box.width() + box.height();
  return box.area() + side * side / 64;
}

double merge_waste(const Box& a, const Box& b) {
  Box both = a;
  both.add(b);
  return bulk(both) - bulk(a) - bulk(b);
}

/// Merges neighbours in the list, in rounds that each take the least wasteful third of the pairs.
void reduce(std::vector<Box>& boxes, size_t target) {
  std::vector<double> waste;
  std::vector<double> ranked;
  while (boxes.size() > target) {
    waste.resize(boxes.size() - 1);
    for (size_t i = 0; i < waste.size(); ++i) waste[i] = merge_waste(boxes[i], boxes[i + 1]);
    size_t merges = std::min(boxes.size() - target, (waste.size() + 2) / 3);
    ranked = waste;
    const auto cut = ranked.begin() + static_cast<ptrdiff_t>(merges - 1);
    std::nth_element(ranked.begin(), cut, ranked.end());

    size_t kept = 0;
    for (size_t i = 0; i < boxes.size(); ++i) {
      Box box = boxes[i];
      if (merges > 0 && i < waste.size() && waste[i] <= *cut) {
        box.add(boxes[++i]);
        --merges;
      }
      boxes[kept++] = box;
    }
    boxes.resize(kept);
  }
}

void reduce_in_spatial_order(std::vector<Box>& boxes, size_t target) {
  if (boxes.size() <= target) return;
  std::vector<Box> ordered;
  ordered.reserve(boxes.size());
  for (const uint32_t i : spatial_order(boxes, 1)) ordered.push_back(boxes[i]);
  reduce(ordered, target);
  boxes = std::move(ordered);
}

}  // namespace

int32_t common_srid(int32_t a, int32_t b) {
  if (a == Cover::kNoSrid) return b;
  return b == Cover::kNoSrid || a == b ? a : Cover::kMixedSrids;
}

Box Cover::extent() const {
  Box all;
  for (const Box& box : boxes) all.add(box);
  return all;
}

bool Cover::holds(const StoredGeometry& geometry) const {
  if (common_srid(srid, geometry.srid()) != srid) return false;
  const Box box = coordinate_box(geometry);
  if (box.is_empty()) return has_empty;
  return std::any_of(boxes.begin(), boxes.end(), [&](const Box& own) { return own.contains(box); });
}

void Cover::add(const Cover& other) {
  boxes.insert(boxes.end(), other.boxes.begin(), other.boxes.end());
  srid = common_srid(srid, other.srid);
  has_empty |= other.has_empty;
}

std::string Cover::encode() const {
  std::string out;
  append_value(out, kFormatVersion);
  append_value(out, static_cast<uint8_t>(has_empty));
  append_value(out, srid);
  append_boxes(out, boxes);
  return out;
}

Cover Cover::decode(std::string_view bytes) {
  ByteReader reader(bytes, "cover");
  if (reader.read<uint8_t>() != kFormatVersion) reader.fail("unknown version");
  Cover cover;
  cover.has_empty = reader.read<uint8_t>() != 0;
  cover.srid = reader.read<int32_t>();
  cover.boxes = read_boxes(reader);
  reader.expect_end();
  return cover;
}

void CoverBuilder::add(const StoredGeometry& geometry) {
  cover_.srid = common_srid(cover_.srid, geometry.srid());
  add(coordinate_box(geometry));
}

void CoverBuilder::add(const Box& box) {
  if (box.is_empty()) {
    cover_.has_empty = true;
  } else if (cover_.boxes.empty() || !cover_.boxes.back().contains(box)) {
    cover_.boxes.push_back(box);
    if (cover_.boxes.size() == kWorkingBoxes) {
      reduce_in_spatial_order(cover_.boxes, kWorkingBoxes / 4);
    }
  }
}

Cover CoverBuilder::finish(size_t most_boxes) && {
  reduce_in_spatial_order(cover_.boxes, std::max<size_t>(most_boxes, 1));
  return std::move(cover_);
}

void append_boxes(std::string& out, const std::vector<Box>& boxes) {
  append_value(out, static_cast<uint32_t>(boxes.size()));
  for (const Box& box : boxes) append_value(out, box);
}

std::vector<Box> read_boxes(ByteReader& reader) {
  std::vector<Box> boxes(reader.read_count(sizeof(Box)));
  for (Box& box : boxes) {
    box = reader.read<Box>();
    if (box.is_empty() || !Box::everything().contains(box)) reader.fail("a box is not valid");
  }
  return boxes;
}

}  // namespace geoshard
