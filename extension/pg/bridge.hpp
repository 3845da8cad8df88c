#pragma once

// The one crossing between C++ exceptions and the server's longjmp.
//
// Two rules keep each from meeting the other:
//   1. The server reaches code that may throw only through pg::entry.
//   2. A frame that holds an object with a destructor reaches the server only through pg::call.
//
// Functions come in two kinds. Most never longjmp, and may throw. Those that work on the server's
// trees are written as the server's own are: they hold no object with a destructor, call the
// server freely, and never throw. These are marked SERVER_STYLE, and rule 2 counts them as part
// of the server.

#include <exception>
#include <memory>
#include <optional>
#include <type_traits>
#include <utility>

#include "extension/core/error.hpp"
#include "extension/pg/server.hpp"

#define SERVER_STYLE noexcept

namespace geoshard::pg {

/// An ERROR of the server, with all its fields, on its way to the nearest entry.
/// Only code that has rolled a subtransaction back may swallow one.
class ServerError : public std::exception {
 public:
  explicit ServerError(ErrorData* data);
  [[nodiscard]] const ErrorData& data() const { return *data_; }
  [[nodiscard]] const char* what() const noexcept override { return data_->message; }

 private:
  std::shared_ptr<ErrorData> data_;
};

namespace detail {
void run_guarded(void (*function)(void*), void* argument);
void stage_current_exception() noexcept;
[[noreturn]] void raise_staged_error();
}  // namespace detail

/// Runs `body`, which calls the server, and turns an ERROR into a ServerError.
/// `body` must hold no object with a destructor, temporaries included, while it is in the server.
template <class Body>
auto call(Body body) {
  using Result = decltype(body());
  if constexpr (std::is_void_v<Result>) {
    detail::run_guarded([](void* function) { (*static_cast<Body*>(function))(); }, &body);
  } else {
    std::optional<Result> result;
    call([&] { result.emplace(body()); });
    return *std::move(result);
  }
}

/// The same for a single function: `pg::call(table_open, relid, NoLock)`.
template <class Function, class First, class... Rest>
auto call(Function function, First&& first, Rest&&... rest) {
  return call([&] { return function(std::forward<First>(first), std::forward<Rest>(rest)...); });
}

/// Runs `body`, which may throw, and turns an exception into an ERROR with its SQLSTATE.
template <class Body>
auto entry(Body body) SERVER_STYLE {
  static_assert(std::is_trivially_destructible_v<Body>, "capture by reference");
  try {
    return body();
  } catch (...) {
    detail::stage_current_exception();
  }
  // Outside the handler, so that the exception has been destroyed.
  detail::raise_staged_error();
}

/// For cleanup that must not fail, as in an abort callback: an exception becomes a WARNING.
void warn_of_current_exception() noexcept;

/// Creates an object that is destroyed when `context` is reset or deleted, by an abort too.
/// The destructor must not call the server, nor touch the memory of a child context.
template <class T, class... Arguments>
T* make_owned(MemoryContext context, Arguments&&... arguments) {
  auto* callback = static_cast<MemoryContextCallback*>(
      call(MemoryContextAlloc, context, sizeof(MemoryContextCallback)));
  auto* object = new T(std::forward<Arguments>(arguments)...);
  callback->func = [](void* owned) { delete static_cast<T*>(owned); };
  callback->arg = object;
  MemoryContextRegisterResetCallback(context, callback);
  return object;
}

/// Makes `context` the current memory context until the end of the scope.
class ContextScope {
 public:
  explicit ContextScope(MemoryContext context) : previous_(MemoryContextSwitchTo(context)) {}
  ~ContextScope() { MemoryContextSwitchTo(previous_); }
  ContextScope(const ContextScope&) = delete;
  ContextScope& operator=(const ContextScope&) = delete;

 private:
  MemoryContext previous_;
};

/// CHECK_FOR_INTERRUPTS for frames with destructors.
inline void check_for_interrupts() {
  if (INTERRUPTS_PENDING_CONDITION()) call(ProcessInterrupts);
}

/// Lets the core's loops be cancelled. Each library calls this as it is loaded.
void install_bridge();

}  // namespace geoshard::pg

/// Defines a SQL-callable function whose body runs inside pg::entry and receives `fcinfo`.
#define GEOSHARD_FUNCTION(name)                                      \
  static Datum name##_body(FunctionCallInfo fcinfo);                 \
  extern "C" {                                                       \
  PG_FUNCTION_INFO_V1(name);                                         \
  PGDLLEXPORT Datum name(PG_FUNCTION_ARGS) {                         \
    return geoshard::pg::entry([=] { return name##_body(fcinfo); }); \
  }                                                                  \
  }                                                                  \
  static Datum name##_body([[maybe_unused]] FunctionCallInfo fcinfo)
