#pragma once

namespace geoshard::proxy {

/// The body of the worker that finishes in-doubt transactions, ends those that have lost their
/// session, and lets each node forget what every snapshot shows. Returns when nothing is left.
void run_resolver();

}  // namespace geoshard::proxy
