#pragma once

#include "cli/record.hpp"

namespace geoshard::cli {

/// Prints one object: the record's fields, then an array of objects for each of the lists.
void print_json(const Record& record,
                const std::vector<std::pair<std::string, Records>>& lists = {});

}  // namespace geoshard::cli
