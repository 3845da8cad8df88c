#pragma once

// Typed fronts for the server's tree walkers, whose callbacks have no prototype before version 16.
// The server's frames lie between a walker and its caller, so a walker must not throw.

#include "extension/pg/server.hpp"

namespace geoshard::pg {

template <class Result, class Context>
auto untyped_callback(Result (*callback)(Node*, Context*)) {
  return reinterpret_cast<Result (*)()>(reinterpret_cast<void (*)()>(callback));
}

template <class Context>
bool walk_children(Node* node, bool (*walker)(Node*, Context*), Context* context) {
  return expression_tree_walker(node, untyped_callback(walker), context);
}

template <class Context>
bool walk_query(Query* query, bool (*walker)(Node*, Context*), Context* context, int flags = 0) {
  return query_tree_walker(query, untyped_callback(walker), context, flags);
}

template <class Context>
Node* mutate_children(Node* node, Node* (*mutator)(Node*, Context*), Context* context) {
  return expression_tree_mutator(node, untyped_callback(mutator), context);
}

}  // namespace geoshard::pg
