#pragma once

#include <cstdint>

namespace geoshard {

/// A kernel's answer. Where it cannot be sure of what PostGIS would say, the caller asks PostGIS.
enum class Verdict : uint8_t { kNo, kYes, kUndecided };

}  // namespace geoshard
