#pragma once

// On its own, so that the tests can compile it against emulated intrinsics on any CPU.
// The includer supplies the intrinsics and GEOSHARD_TARGET_AVX512.

#include "extension/core/box_block.hpp"

namespace geoshard {

GEOSHARD_TARGET_AVX512 static uint32_t meeting_avx512(const BoxBlock& block, const Box& box) {
  const auto left = _mm512_load_ps(block.xmin.data());
  const auto bottom = _mm512_load_ps(block.ymin.data());
  const auto right = _mm512_load_ps(block.xmax.data());
  const auto top = _mm512_load_ps(block.ymax.data());
  return _mm512_cmp_ps_mask(left, _mm512_set1_ps(box.xmax), _CMP_LE_OQ) &
         _mm512_cmp_ps_mask(bottom, _mm512_set1_ps(box.ymax), _CMP_LE_OQ) &
         _mm512_cmp_ps_mask(right, _mm512_set1_ps(box.xmin), _CMP_GE_OQ) &
         _mm512_cmp_ps_mask(top, _mm512_set1_ps(box.ymin), _CMP_GE_OQ);
}

}  // namespace geoshard
