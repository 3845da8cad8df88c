#include "node_functions/query/stash.hpp"

#include <map>

#include "extension/pg/postgis.hpp"
#include "extension/pg/spool.hpp"

namespace geoshard::node {
namespace {

struct Stashes {
  static inline Stashes* current = nullptr;

  Stashes() { current = this; }
  ~Stashes() { current = nullptr; }
  Stashes(const Stashes&) = delete;
  Stashes& operator=(const Stashes&) = delete;

  std::map<int64_t, std::shared_ptr<pg::Spool>> by_number;
};

class StashReader : public BatchSource {
 public:
  explicit StashReader(int64_t stash) : spool_(stash_spool(stash)) {}

  std::optional<std::string> next() override {
    if (position_ == spool_->size()) return std::nullopt;
    return spool_->at(position_++);
  }

 private:
  std::shared_ptr<pg::Spool> spool_;
  size_t position_ = 0;
};

}  // namespace

std::shared_ptr<pg::Spool> stash_spool(int64_t stash) {
  if (Stashes::current == nullptr) pg::make_owned<Stashes>(TopTransactionContext);
  auto& spool = Stashes::current->by_number[stash];
  if (!spool) spool = std::make_shared<pg::Spool>();
  return spool;
}

std::unique_ptr<BatchSource> open_stash(int64_t stash) {
  return std::make_unique<StashReader>(stash);
}

void drop_stashes() noexcept {
  if (Stashes::current != nullptr) Stashes::current->by_number.clear();
}

GEOSHARD_FUNCTION(geoshard_node_stash) {
  stash_spool(PG_GETARG_INT64(0))->push(std::string(pg::varlena_bytes(PG_GETARG_DATUM(1))));
  PG_RETURN_VOID();
}

}  // namespace geoshard::node
