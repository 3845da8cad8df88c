#pragma once

namespace geoshard {

/// Starts loading a cache line. Any address will do.
inline void prefetch_line(const void* address) {
  __builtin_prefetch(address);
  // GCC takes a function that only prefetches for one with no effect, and drops the calls to it.
  asm volatile("");
}

}  // namespace geoshard
