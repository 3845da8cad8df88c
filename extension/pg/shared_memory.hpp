#pragma once

#include <new>

#include "extension/pg/bridge.hpp"

extern "C" {
#include <storage/ipc.h>
#include <storage/shmem.h>
}

namespace geoshard::pg {

/// The one T in shared memory, constructed when the server starts and again after each crash.
template <class T>
class SharedMemory {
 public:
  /// Call it while the library is being preloaded.
  static void request(const char* name) SERVER_STYLE {
    label = name;
    next_request_hook = std::exchange(shmem_request_hook, [] {
      if (next_request_hook != nullptr) next_request_hook();
      RequestAddinShmemSpace(sizeof(T));
    });
    next_startup_hook = std::exchange(shmem_startup_hook, [] {
      if (next_startup_hook != nullptr) next_startup_hook();
      bool exists = false;
      void* memory = ShmemInitStruct(label, sizeof(T), &exists);
      object = exists ? static_cast<T*>(memory) : new (memory) T;
    });
  }

  /// Null if the library was not preloaded.
  static T* get() { return object; }

 private:
  static inline const char* label = nullptr;
  static inline T* object = nullptr;
  static inline shmem_request_hook_type next_request_hook = nullptr;
  static inline shmem_startup_hook_type next_startup_hook = nullptr;
};

}  // namespace geoshard::pg
