#pragma once

// The cost model of Zhou, Zhu and Zhang's declustering paper, equations 3 to 12.

#include <span>

namespace geoshard {

struct QueryProfile {
  double time;  // on one node: processor, disk and network together
  double pages;
  double frequency;  // relative to the other queries'
};

struct Advice {
  int parallelism;
  double fragment_bytes;
  int fragments;
};

/// `startup_time` is what each further node adds to a query.
Advice advise(std::span<const QueryProfile> workload, double startup_time, double table_bytes,
              double page_bytes);

}  // namespace geoshard
