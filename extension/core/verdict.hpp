#pragma once

#include <cstdint>

namespace geoshard {

/// A kernel's answer. Where it cannot be sure of what PostGIS would say, the caller asks PostGIS.
enum class Verdict : uint8_t { kNo, kYes, kUndecided };

constexpr Verdict verdict_of(bool answer) { return answer ? Verdict::kYes : Verdict::kNo; }

}  // namespace geoshard
