#pragma once

#include "extension/core/transaction/view.hpp"

namespace geoshard::proxy {

/// Every snapshot in this database, now or later, shows the transactions before this one. That
/// includes a standby's, if it gives feedback.
ProxyXid snapshot_horizon();

/// The body of the worker that finishes in-doubt transactions, ends those that have lost their
/// session, and lets each node forget what every snapshot shows. Returns when nothing is left.
void run_resolver();

}  // namespace geoshard::proxy
