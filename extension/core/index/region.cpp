#include "extension/core/index/region.hpp"

#include <algorithm>

namespace geoshard {

void Reach::append_to(std::string& out) const {
  append_value(out, static_cast<uint8_t>(on_sphere));
  append_value(out, distance);
  append_value(out, static_cast<uint8_t>(joins_empties));
}

Reach Reach::read(ByteReader& reader) {
  const Reach reach{.on_sphere = reader.read<uint8_t>() != 0,
                    .distance = reader.read<double>(),
                    .joins_empties = reader.read<uint8_t>() != 0};
  if (!(reach.distance >= 0)) reader.fail("a distance is not valid");
  return reach;
}

Region Region::around(const Cover& cover, const Reach& reach) {
  Region region{.on_sphere = reach.on_sphere, .has_empty = reach.joins_empties && cover.has_empty};
  for (const Box& box : cover.boxes) {
    for (const Box& part : reach.around(box)) region.boxes.push_back(part);
  }
  return region;
}

void Region::append_to(std::string& out) const {
  append_value(out, static_cast<uint8_t>(on_sphere));
  append_value(out, static_cast<uint8_t>(has_empty));
  append_boxes(out, boxes);
}

Region Region::read(ByteReader& reader) {
  return {.on_sphere = reader.read<uint8_t>() != 0,
          .has_empty = reader.read<uint8_t>() != 0,
          .boxes = read_boxes(reader)};
}

bool RegionFilter::admits(const Box& box) {
  if (box.is_empty()) return has_empty_;
  const auto keep_and_stop = [&](uint32_t, const Box& hit) {
    last_hit_ = hit;
    return false;
  };
  const SphereBounds parts = footprint(box, on_sphere_);
  return std::any_of(parts.begin(), parts.end(), [&](const Box& part) {
    return last_hit_.meets(part) || (bounds_.meets(part) && !tree_.search(part, keep_and_stop));
  });
}

Cover RegionFilter::narrow(const Cover& cover) {
  Cover narrowed{.srid = cover.srid, .has_empty = cover.has_empty && has_empty_};
  std::copy_if(cover.boxes.begin(), cover.boxes.end(), std::back_inserter(narrowed.boxes),
               [&](const Box& box) { return (on_sphere_ || bounds_.meets(box)) && admits(box); });
  return narrowed;
}

bool RegionFilter::admits_all(const Cover& cover) const {
  const auto is_inside = [&](const Box& part) {
    return !tree_.search(part, [&](uint32_t, const Box& own) { return !own.contains(part); });
  };
  return std::all_of(cover.boxes.begin(), cover.boxes.end(), [&](const Box& box) {
    const SphereBounds parts = footprint(box, on_sphere_);
    return std::all_of(parts.begin(), parts.end(), is_inside);
  });
}

}  // namespace geoshard
