#pragma once

// The checks that begin a function which a user calls on a table.

#include <initializer_list>

#include "proxy/catalog/catalog.hpp"

namespace geoshard::proxy {

/// `names` are those of the first arguments.
void refuse_nulls(FunctionCallInfo fcinfo, std::initializer_list<const char*> names);

/// Throws unless the table is distributed or replicated. It takes no lock.
TableInfo managed_table(Oid shell);

void require_owner(Oid shell) SERVER_STYLE;

/// As for the view global_index.
bool may_summarize(const TableInfo& table) SERVER_STYLE;
void require_right_to_summarize(const TableInfo& table);

}  // namespace geoshard::proxy
