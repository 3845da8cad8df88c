#pragma once

namespace geoshard {

/// Set by the host. It leaves by an exception when the work is to stop.
inline void (*interrupt_handler)() = nullptr;

/// Long loops call this about once a millisecond, or more often.
inline void check_interrupts() {
  if (interrupt_handler != nullptr) interrupt_handler();
}

}  // namespace geoshard
