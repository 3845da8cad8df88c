#pragma once

#include <vector>

#include "extension/pg/spool.hpp"
#include "proxy/distribute/options.hpp"
#include "proxy/distribute/progress.hpp"

namespace geoshard::proxy {

/// What placement needs to know of each row of a table, from one scan of it. Identities count the
/// rows in the order of scan_rows. It overflows to a file.
class TableFacts {
 public:
  using Sink = std::function<void(const RowFacts&)>;

  TableFacts(Relation table, const DistributeOptions& options, DistributeProgress& progress);
  /// For rows that are described elsewhere.
  explicit TableFacts(const std::function<void(const Sink&)>& produce);

  [[nodiscard]] Rescan<RowFacts> rescan() const;

  /// The rows one by one, in order.
  class Cursor {
   public:
    explicit Cursor(const TableFacts& facts) : facts_(facts) {}
    const RowFacts& next();

   private:
    const TableFacts& facts_;
    std::vector<RowFacts> chunk_;
    size_t next_chunk_ = 0;
    size_t next_row_ = 0;
  };

 private:
  void read_chunk(size_t number, std::vector<RowFacts>& out) const;

  pg::Spool chunks_;
};

}  // namespace geoshard::proxy
