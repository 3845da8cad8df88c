#pragma once

// The server headers that nearly every file needs. Include others after this one, in extern "C".

#include <cstdio>
#include <cstdlib>
#include <cstring>

#define PGDLLEXPORT __attribute__((visibility("default")))

extern "C" {
#include <postgres.h>
// postgres.h comes before all others.
#include <catalog/pg_type.h>
#include <fmgr.h>
#include <lib/stringinfo.h>
#include <miscadmin.h>
#include <nodes/makefuncs.h>
#include <nodes/nodeFuncs.h>
#include <nodes/pg_list.h>
#include <utils/builtins.h>
#include <utils/lsyscache.h>
#include <utils/memutils.h>
}

// port.h takes over these names, which the standard library's headers use.
#undef fprintf
#undef printf
#undef qsort
#undef snprintf
#undef sprintf
#undef strerror
#undef vfprintf
#undef vprintf
#undef vsnprintf
#undef vsprintf

namespace geoshard::pg {

/// copyObject, whose macro needs C's typeof.
template <class T>
T* copy_node(const T* node) {
  return static_cast<T*>(copyObjectImpl(node));
}

template <class T>
Node* as_node(const T* node) {
  return reinterpret_cast<Node*>(const_cast<T*>(node));
}

template <class T>
Expr* as_expr(const T* node) {
  return reinterpret_cast<Expr*>(const_cast<T*>(node));
}

/// Zeroed memory in the current context, for objects that need no constructor.
template <class T>
T* allocate(size_t count = 1) {
  return static_cast<T*>(palloc0(sizeof(T) * count));
}

/// A list of pointers as a range: `for (auto* var : pg::each<Var>(list))`.
/// The list must not change during the loop.
template <class T>
class each {  // NOLINT(readability-identifier-naming): reads as a function
 public:
  struct Iterator {
    const ListCell* cell;
    T* operator*() const { return static_cast<T*>(lfirst(cell)); }
    void operator++() { ++cell; }
    bool operator!=(const Iterator& other) const { return cell != other.cell; }
  };

  explicit each(const List* list) : first_(list_head(list)), length_(list_length(list)) {}
  [[nodiscard]] Iterator begin() const { return {first_}; }
  [[nodiscard]] Iterator end() const { return {first_ + length_}; }

 private:
  const ListCell* first_;
  int length_;
};

}  // namespace geoshard::pg
