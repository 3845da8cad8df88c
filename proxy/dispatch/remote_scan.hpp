#pragma once

#include "extension/pg/bridge.hpp"

extern "C" {
#include <nodes/extensible.h>
}

namespace geoshard::proxy {

/// One executor runs both; they differ in the name that EXPLAIN gives them.
extern const CustomScanMethods kRemoteScanMethods;
extern const CustomScanMethods kRemoteJoinMethods;

}  // namespace geoshard::proxy
