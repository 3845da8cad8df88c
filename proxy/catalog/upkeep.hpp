#pragma once

#include <chrono>
#include <functional>
#include <optional>

#include "proxy/catalog/catalog.hpp"

namespace geoshard::proxy {

/// For a maintenance task: runs `work` for each shell whose OID `query` returns, in a transaction
/// of its own, under SHARE UPDATE EXCLUSIVE. A table that is busy with DDL or a move is left for
/// later, so that the others need not wait; the result is then `retry`.
std::optional<std::chrono::seconds> maintain_idle_tables(
    const char* query, std::chrono::seconds retry,
    const std::function<void(const TableInfo&)>& work);

}  // namespace geoshard::proxy
