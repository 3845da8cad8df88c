#pragma once

// Tests of many edges at once, each giving a bit for every edge that passes. They are too short to
// pay for a choice at run time, so they use only the vectors that every x86-64 processor has.

#include <cstdint>

#include "extension/core/bytes.hpp"
#include "extension/core/planar/segment.hpp"

#ifdef __SSE2__
#include <emmintrin.h>
#endif

namespace geoshard::planar {

inline constexpr uint32_t kHeightsAtOnce = 16;

namespace portable {

/// Of the sixteen edges between seventeen heights, those that span `height`.
inline uint32_t edges_spanning(const uint8_t* heights, uint8_t height) {
  uint32_t edges = 0;
  for (uint32_t i = 0; i < kHeightsAtOnce; ++i) {
    const auto [low, high] = std::minmax(heights[i], heights[i + 1]);
    edges |= static_cast<uint32_t>(low <= height && height <= high) << i;
  }
  return edges;
}

/// Of up to eight consecutive edges, those whose boxes meet the rectangle from `low` to `high`.
inline uint32_t edges_meeting(const char* vertices, size_t stride, uint32_t count, const Point& low,
                              const Point& high) {
  uint32_t edges = 0;
  for (uint32_t i = 0; i < count; ++i, vertices += stride) {
    const Segment edge{load<Point>(vertices), load<Point>(vertices + stride)};
    edges |= static_cast<uint32_t>(edge.box_meets({low, high})) << i;
  }
  return edges;
}

}  // namespace portable

#ifdef __SSE2__

inline uint32_t edges_spanning(const uint8_t* heights, uint8_t height) {
  const __m128i from = _mm_loadu_si128(reinterpret_cast<const __m128i*>(heights));
  const __m128i to = _mm_loadu_si128(reinterpret_cast<const __m128i*>(heights + 1));
  const __m128i wanted = _mm_set1_epi8(static_cast<char>(height));
  const __m128i clamped =
      _mm_max_epu8(_mm_min_epu8(from, to), _mm_min_epu8(_mm_max_epu8(from, to), wanted));
  return static_cast<uint32_t>(_mm_movemask_epi8(_mm_cmpeq_epi8(clamped, wanted)));
}

inline uint32_t edges_meeting(const char* vertices, size_t stride, uint32_t count, const Point& low,
                              const Point& high) {
  const __m128d lows = _mm_set_pd(low.y, low.x);
  const __m128d highs = _mm_set_pd(high.y, high.x);
  // The sides of the rectangle that a vertex lies beyond. An edge misses if both ends share one.
  const auto sides_beyond = [&](const char* vertex) {
    const __m128d point = _mm_loadu_pd(reinterpret_cast<const double*>(vertex));
    return _mm_shuffle_ps(_mm_castpd_ps(_mm_cmplt_pd(point, lows)),
                          _mm_castpd_ps(_mm_cmplt_pd(highs, point)), _MM_SHUFFLE(2, 0, 2, 0));
  };
  uint32_t edges = 0;
  __m128 later = sides_beyond(vertices + count * stride);
  for (uint32_t i = count; i-- > 0;) {
    const __m128 earlier = sides_beyond(vertices + i * stride);
    edges += edges + static_cast<uint32_t>(_mm_movemask_ps(_mm_and_ps(earlier, later)) == 0);
    later = earlier;
  }
  return edges;
}

#else

using portable::edges_meeting;
using portable::edges_spanning;

#endif

}  // namespace geoshard::planar
