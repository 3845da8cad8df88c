#include "extension/core/box_block.hpp"

#ifdef __x86_64__
#include <immintrin.h>

#define GEOSHARD_TARGET_AVX512 __attribute__((target("avx512f")))
#include "extension/core/box_block_avx512.hpp"
#endif

namespace geoshard {
namespace {

uint32_t meeting_portable(const BoxBlock& block, const Box& box) {
  uint32_t mask = 0;
  for (uint32_t slot = 0; slot < BoxBlock::kSize; ++slot) {
    mask |= static_cast<uint32_t>(block.get(slot).meets(box)) << slot;
  }
  return mask;
}

#ifdef __x86_64__
__attribute__((target("avx2"))) uint32_t meeting_avx2(const BoxBlock& block, const Box& box) {
  uint32_t mask = 0;
#pragma GCC unroll 2
  for (uint32_t first = 0; first < BoxBlock::kSize; first += 8) {
    const __m256 in_x = _mm256_and_ps(
        _mm256_cmp_ps(_mm256_load_ps(&block.xmin[first]), _mm256_set1_ps(box.xmax), _CMP_LE_OQ),
        _mm256_cmp_ps(_mm256_load_ps(&block.xmax[first]), _mm256_set1_ps(box.xmin), _CMP_GE_OQ));
    const __m256 in_y = _mm256_and_ps(
        _mm256_cmp_ps(_mm256_load_ps(&block.ymin[first]), _mm256_set1_ps(box.ymax), _CMP_LE_OQ),
        _mm256_cmp_ps(_mm256_load_ps(&block.ymax[first]), _mm256_set1_ps(box.ymin), _CMP_GE_OQ));
    mask |= static_cast<uint32_t>(_mm256_movemask_ps(_mm256_and_ps(in_x, in_y))) << first;
  }
  return mask;
}
#endif

}  // namespace

std::vector<BlockTest> supported_block_tests() {
  std::vector<BlockTest> tests{{"portable", meeting_portable}};
#ifdef __x86_64__
  __builtin_cpu_init();
  if (__builtin_cpu_supports("avx2")) tests.push_back({"AVX2", meeting_avx2});
  if (__builtin_cpu_supports("avx512f")) tests.push_back({"AVX-512", meeting_avx512});
#endif
  return tests;
}

const BlockTest kFastestBlockTest = supported_block_tests().back();

}  // namespace geoshard
