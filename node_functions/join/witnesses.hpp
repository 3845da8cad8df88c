#pragma once

#include <array>
#include <vector>

#include "node_functions/join/matcher.hpp"

namespace geoshard::node {

/// PostGIS raises an error for mixed SRIDs and for a negative distance, even between rows far
/// apart, which the index never pairs. So we keep a few build rows aside that would provoke these
/// errors if any would, and show PostGIS such a pair if the guards let it through.
class Witnesses {
 public:
  void consider(const Row& row) {
    if (!row.has_key()) return;
    Witness& same_srid = rows_[rows_[0].empty() || get(rows_[0]).srid == row.srid ? 0 : 1];
    // ST_Covers overlooks the SRID of an empty geometry.
    if (same_srid.empty() || (get(same_srid).hull().is_empty() && !row.hull().is_empty())) {
      keep(row, same_srid);
    }
    Witness& least_reach = rows_[2];
    if (row.has_reach && row.reach() == row.reach() &&
        (least_reach.empty() || row.reach() < get(least_reach).reach())) {
      keep(row, least_reach);
    }
  }

  [[nodiscard]] bool empty() const { return rows_[0].empty(); }

  void confront(const RowSet& batch, Matcher& matcher) const {
    const std::vector<Row*>& probes = batch.rows();
    if (probes.empty()) return;
    const bool are_alike = !batch.mixes_srids() && !probes[0]->has_reach;
    for (const Witness& witness : rows_) {
      if (witness.empty()) continue;
      const Row& build = get(witness);
      if (are_alike && !matcher.raises_error(build, *probes[0])) continue;
      for (const Row* probe : probes) {
        if (matcher.raises_error(build, *probe) && probe->has_key() &&
            matcher.passes_guards(build, *probe)) {
          matcher.ask_postgis(build, *probe);
        }
      }
    }
  }

 private:
  using Witness = std::vector<char>;

  static const Row& get(const Witness& witness) {
    return *reinterpret_cast<const Row*>(witness.data());
  }
  static void keep(const Row& row, Witness& witness) {
    witness.assign(row.bytes(), row.bytes() + row.size);
  }

  std::array<Witness, 3> rows_;
};

}  // namespace geoshard::node
