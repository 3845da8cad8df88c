#pragma once

// The arguments of distribute and replicate, checked.

#include <optional>
#include <string>

#include "extension/core/placement/placement.hpp"
#include "proxy/catalog/catalog.hpp"

extern "C" {
#include <utils/relcache.h>
}

namespace geoshard::proxy {

struct DistributeOptions {
  bool is_replicated = false;
  bool is_cloned = false;
  AttrNumber geom_attnum = 0;
  std::optional<int> fragments;
  std::string weight_name = "cost";
  Weight weight = Weight::kCost;
  Method method = Method::kHilbert;
  Oid key_function = InvalidOid;
  std::optional<Box> extent;
  int fill_factor = 0;  // zero: the table's own

  struct Colocation {
    int group;
    std::shared_ptr<const Layout> layout;
  };
  std::optional<Colocation> colocation;
};

DistributeOptions distribute_options(Relation table, FunctionCallInfo fcinfo);
DistributeOptions replicate_options(Relation table);

/// The options that would distribute a table again as it is: colocated with its present self.
DistributeOptions recorded_options(const TableInfo& table);

/// As the catalog has it.
const char* method_name(Method method);

}  // namespace geoshard::proxy
