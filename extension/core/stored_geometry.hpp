#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <string_view>

#include "extension/core/box.hpp"
#include "extension/core/bytes.hpp"

namespace geoshard {

enum class GeometryType : uint32_t {
  kPoint = 1,
  kLineString,
  kPolygon,
  kMultiPoint,
  kMultiLineString,
  kMultiPolygon,
  kCollection,
  kCircularString,
  kCompoundCurve,
  kCurvePolygon,
  kMultiCurve,
  kMultiSurface,
  kPolyhedralSurface,
  kTriangle,
  kTin,
};

/// The vertices of a point, line or ring, in place. They need not be aligned.
struct Vertices {
  const char* data = nullptr;
  uint32_t count = 0;
  uint32_t stride = 0;  // bytes from one vertex to the next

  [[nodiscard]] double x(size_t i) const { return load<double>(data + i * stride); }
  [[nodiscard]] double y(size_t i) const { return load<double>(data + i * stride + 8); }
};

/// A view of a geometry or geography as PostGIS stores it, less the varlena header.
/// It reads nothing out of bounds, and throws Error where the bytes are malformed.
class StoredGeometry {
 public:
  /// A prefix of this size is enough for srid(), type() and stored_box().
  static constexpr size_t kHeaderSize = 52;

  explicit StoredGeometry(std::string_view bytes) : bytes_(bytes) {
    ByteReader reader(bytes, kFormat);
    flags_ = static_cast<uint8_t>(reader.take(4)[3]);
    if ((flags_ & kVersion2) != 0 && (flags_ & kExtended) != 0) reader.take(8);
    if (has_box()) box_ = reader.take(is_geodetic() ? 24 : vertex_size()).data();
    body_ = reader.rest();
    reader.take(8);
  }

  [[nodiscard]] std::string_view bytes() const { return bytes_; }
  [[nodiscard]] bool is_geodetic() const { return (flags_ & kGeodetic) != 0; }
  [[nodiscard]] GeometryType type() const { return load<GeometryType>(body_.data()); }

  /// Zero when it is unknown.
  [[nodiscard]] int32_t srid() const {
    const auto byte = [&](size_t i) { return uint32_t{static_cast<uint8_t>(bytes_[i])}; };
    return static_cast<int32_t>((byte(0) << 16 | byte(1) << 8 | byte(2)) << 11) >> 11;
  }

  /// The planar box in the header, if there is one. A geography's box is not planar.
  [[nodiscard]] std::optional<Box> stored_box() const {
    if (!has_box() || is_geodetic()) return std::nullopt;
    const Box box{load<float>(box_), load<float>(box_ + 8), load<float>(box_ + 4),
                  load<float>(box_ + 12)};
    return box.is_empty() ? Box{} : box.intersection(Box::everything());
  }

  /// The box of the coordinates, as && sees it. It is empty for EMPTY and for a NaN point, and
  /// everything() for a curve without a stored box, whose arcs may leave its vertices' box.
  [[nodiscard]] Box box() const {
    if (const auto stored = stored_box()) return *stored;
    if (!is_point()) return computed_box();
    const Vertices point = as_point();
    return Box::around(point.x(0), point.y(0), point.x(0), point.y(0));
  }

  /// Whether this is a POINT that is not empty, which as_point() then gives without a walk.
  [[nodiscard]] bool is_point() const {
    return type() == GeometryType::kPoint && load<uint32_t>(body_.data() + 4) == 1 &&
           body_.size() >= 8 + vertex_size();
  }
  [[nodiscard]] Vertices as_point() const { return {body_.data() + 8, 1, vertex_size()}; }

  [[nodiscard]] size_t vertex_count() const;
  [[nodiscard]] bool is_empty() const { return vertex_count() == 0; }

  /// Throws unless PostGIS, which checks no bounds, can read these bytes safely.
  void validate() const;

  /// Calls visit(type, ring, vertices) for each point, line and ring, in stored order. `type` is
  /// that of the innermost member; `ring` is 0 except for a polygon's holes. An empty member is
  /// visited once, with no vertices.
  template <class Visitor>
  void for_each_part(Visitor&& visit) const {
    ByteReader reader(body_, kFormat);
    walk(reader, 0, visit);
  }

 private:
  static constexpr const char* kFormat = "stored geometry";
  static constexpr int kMaxDepth = 256;  // above the limits of PostGIS's own parsers
  static constexpr uint8_t kZ = 0x01;
  static constexpr uint8_t kM = 0x02;
  static constexpr uint8_t kHasBox = 0x04;
  static constexpr uint8_t kGeodetic = 0x08;
  static constexpr uint8_t kExtended = 0x10;
  static constexpr uint8_t kVersion2 = 0x40;

  [[nodiscard]] bool has_box() const { return (flags_ & kHasBox) != 0; }
  [[nodiscard]] uint32_t vertex_size() const {
    return 16 + ((flags_ & kZ) != 0 ? 8 : 0) + ((flags_ & kM) != 0 ? 8 : 0);
  }
  [[nodiscard]] Box computed_box() const;

  Vertices take_vertices(ByteReader& reader, uint32_t count) const {
    return {reader.take(size_t{count} * vertex_size()).data(), count, vertex_size()};
  }

  template <class Visitor>
  void walk(ByteReader& reader, int depth, Visitor& visit) const {
    const auto member = reader.read<GeometryType>();
    const auto count = reader.read<uint32_t>();
    if (member < GeometryType::kPoint || member > GeometryType::kTin) reader.fail("unknown type");
    if (member == GeometryType::kPoint && count > 1) reader.fail("a point has several vertices");
    if (depth > kMaxDepth) reader.fail("it is nested too deeply");

    if (count == 0 || member == GeometryType::kPoint || member == GeometryType::kLineString ||
        member == GeometryType::kCircularString || member == GeometryType::kTriangle) {
      visit(member, uint32_t{0}, take_vertices(reader, count));
    } else if (member == GeometryType::kPolygon) {
      const char* sizes = reader.take((size_t{count} + count % 2) * 4).data();
      for (uint32_t ring = 0; ring < count; ++ring) {
        visit(member, ring, take_vertices(reader, load<uint32_t>(sizes + size_t{ring} * 4)));
      }
    } else {
      for (uint32_t i = 0; i < count; ++i) walk(reader, depth + 1, visit);
    }
  }

  std::string_view bytes_;
  std::string_view body_;
  const char* box_ = nullptr;
  uint8_t flags_ = 0;
};

}  // namespace geoshard
