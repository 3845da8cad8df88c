// Tells a backend that is busy with a long query from one that its client will never hear from.

#include "extension/pg/bridge.hpp"

extern "C" {
#include <storage/fd.h>
#include <storage/proc.h>
#include <storage/procarray.h>
#include <utils/wait_event.h>
}

namespace geoshard::node {
namespace {

/// By a signal or a debugger. Only Linux tells.
bool is_suspended(int pid) SERVER_STYLE {
  FILE* file = AllocateFile(psprintf("/proc/%d/stat", pid), "r");
  if (file == nullptr) return false;
  char line[128] = {};
  const char* name_end = fgets(line, sizeof(line), file) != nullptr ? strrchr(line, ')') : nullptr;
  FreeFile(file);
  return name_end != nullptr &&
         (strncmp(name_end, ") T", 3) == 0 || strncmp(name_end, ") t", 3) == 0);
}

bool is_working(int pid) SERVER_STYLE {
  const volatile PGPROC* backend = BackendPidGetProc(pid);
  if (backend == nullptr) return false;
  const uint32 event = backend->wait_event_info;
  return event != WAIT_EVENT_CLIENT_READ && event != WAIT_EVENT_CLIENT_WRITE && !is_suspended(pid);
}

}  // namespace
}  // namespace geoshard::node

GEOSHARD_FUNCTION(geoshard_is_working) {
  PG_RETURN_BOOL(geoshard::pg::call(geoshard::node::is_working, PG_GETARG_INT32(0)));
}
