#pragma once

namespace geoshard::proxy {

/// Refuses the DDL that would make a shell and its fragments disagree.
void install_ddl_guard() noexcept;

}  // namespace geoshard::proxy
