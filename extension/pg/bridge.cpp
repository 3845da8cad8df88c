#include "extension/pg/bridge.hpp"

#include <csetjmp>
#include <new>
#include <string_view>

#include "extension/core/interrupt.hpp"

extern "C" {
#include <mb/pg_wchar.h>
}

namespace geoshard::pg {
namespace {

/// The server's macros restore these by assignment, which an exception would skip.
class HandlerScope {
 public:
  HandlerScope() = default;
  ~HandlerScope() {
    PG_exception_stack = jump_target_;
    error_context_stack = context_stack_;
  }
  HandlerScope(const HandlerScope&) = delete;
  HandlerScope& operator=(const HandlerScope&) = delete;

 private:
  sigjmp_buf* jump_target_ = PG_exception_stack;
  ErrorContextCallback* context_stack_ = error_context_stack;
};

/// Returns false if the function raised an ERROR, which is then still on the server's stack.
bool completes(void (*function)(void*), void* argument) {
  const HandlerScope scope;
  sigjmp_buf landing;
  if (sigsetjmp(landing, 0) != 0) return false;
  PG_exception_stack = &landing;
  function(argument);
  return true;
}

/// The copy gets a context of its own, since unwinding may delete any other.
void copy_current_error(void* out) {
  MemoryContextSwitchTo(
      AllocSetContextCreate(TopMemoryContext, "geoshard error", ALLOCSET_SMALL_SIZES));
  *static_cast<ErrorData**>(out) = CopyErrorData();
}

/// The error between a handler and its raise. It needs no allocation, so that running out of
/// memory can be reported too.
class StagedError {
 public:
  void set(const ServerError& error) noexcept { from_server_ = error; }

  void set(const Error& error) noexcept {
    const std::string& code = error.code;
    set(code.size() == 5 ? MAKE_SQLSTATE(code[0], code[1], code[2], code[3], code[4])
                         : ERRCODE_INTERNAL_ERROR,
        error.message);
    copy(error.detail, detail_);
    copy(error.hint, hint_);
    copy(error.context, context_);
  }

  void set(int code, std::string_view message) noexcept {
    from_server_.reset();
    code_ = code;
    copy(message, message_);
    detail_[0] = hint_[0] = context_[0] = '\0';
  }

  void report(int level) {
    if (from_server_) {
      ErrorData data = from_server_->data();
      data.elevel = level;
      if (level == ERROR) ReThrowError(&data);
      ThrowErrorData(&data);
      return;
    }
    ereport(level, errcode(code_), errmsg_internal("%s", message_),
            detail_[0] != '\0' ? errdetail_internal("%s", detail_) : 0,
            hint_[0] != '\0' ? errhint("%s", hint_) : 0,
            context_[0] != '\0' ? errcontext_msg("%s", context_) : 0);
  }

 private:
  static constexpr int kFieldSize = 8192;

  static void copy(std::string_view text, char* field) {
    const int size = pg_mbcliplen(text.data(), static_cast<int>(text.size()), kFieldSize - 1);
    field[text.copy(field, size)] = '\0';
  }

  std::optional<ServerError> from_server_;  // lives until the next error takes its place
  int code_ = 0;
  char message_[kFieldSize] = {};
  char detail_[kFieldSize] = {};
  char hint_[kFieldSize] = {};
  char context_[kFieldSize] = {};
};

StagedError staged;

}  // namespace

ServerError::ServerError(ErrorData* data)
    : data_(data, [](ErrorData* owned) { MemoryContextDelete(GetMemoryChunkContext(owned)); }) {}

void detail::run_guarded(void (*function)(void*), void* argument) {
  MemoryContext caller_context = CurrentMemoryContext;
  if (completes(function, argument)) return;

  ErrorData* error = nullptr;
  const bool copied = completes(copy_current_error, static_cast<void*>(&error));
  MemoryContextSwitchTo(caller_context);
  FlushErrorState();
  if (!copied) throw std::bad_alloc();
  throw ServerError(error);
}

void detail::stage_current_exception() noexcept {
  try {
    throw;
  } catch (const ServerError& error) {
    staged.set(error);
  } catch (const Error& error) {
    staged.set(error);
  } catch (const std::bad_alloc&) {
    staged.set(ERRCODE_OUT_OF_MEMORY, "out of memory");
  } catch (const std::exception& error) {
    staged.set(ERRCODE_INTERNAL_ERROR, error.what());
  } catch (...) {
    staged.set(ERRCODE_INTERNAL_ERROR, "unknown C++ exception");
  }
}

void detail::raise_staged_error() {
  staged.report(ERROR);
  pg_unreachable();
}

void warn_of_current_exception() noexcept {
  detail::stage_current_exception();
  MemoryContext caller_context = CurrentMemoryContext;
  if (!completes([](void*) { staged.report(WARNING); }, nullptr)) {
    MemoryContextSwitchTo(caller_context);
    FlushErrorState();
  }
}

void install_bridge() { interrupt_handler = check_for_interrupts; }

}  // namespace geoshard::pg
