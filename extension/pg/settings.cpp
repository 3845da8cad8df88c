#include "extension/pg/settings.hpp"

#include <climits>

#include "extension/pg/bridge.hpp"

extern "C" {
#include <utils/guc.h>
}

namespace geoshard::pg {

SharedSettings& shared_settings() {
  static SharedSettings own;
  static void** shared = call(find_rendezvous_variable, "geoshard settings");
  if (*shared == nullptr) *shared = &own;
  return *static_cast<SharedSettings*>(*shared);
}

void define_shared_settings() SERVER_STYLE {
  SharedSettings* settings = entry([] { return &shared_settings(); });
  DefineCustomIntVariable("geoshard.node_timeout", "Sets how long a node may show no sign of life.",
                          "A node that is busy with a long query is alive.",
                          &settings->node_timeout_ms, SharedSettings().node_timeout_ms, 100,
                          INT_MAX, PGC_USERSET, GUC_UNIT_MS, nullptr, nullptr, nullptr);
}

}  // namespace geoshard::pg
