#include "node_functions/join/team.hpp"

#include <fcntl.h>

extern "C" {
#include <utils/wait_event.h>
}

namespace geoshard::node {

static_assert(std::atomic<uint64_t>::is_always_lock_free, "it must work across processes");

Team* Team::create(void* memory, ParallelContext* context) SERVER_STYLE {
  Team* team = new (memory) Team;
  team->member_count_ = context->nworkers + 1;
  std::uninitialized_value_construct_n(team->members().data(), team->member_count_);
  team->segment_ = dsm_segment_handle(context->seg);
  BarrierInit(&team->barrier_, 0);
  SpinLockInit(&team->statistics_lock_);
  SharedFileSetInit(&team->files_, context->seg);
  return team;
}

void Team::attach_worker() SERVER_STYLE {
  SharedFileSetAttach(&files_, dsm_find_mapping(segment_));
}

void Team::reset(dsa_area* area) SERVER_STYLE {
  for (Member& member : members()) {
    free_chunks(member, area);
    member = {};
  }
  if (DsaPointerIsValid(marks)) dsa_free(area, std::exchange(marks, InvalidDsaPointer));
  SharedFileSetDeleteAll(&files_);
  BarrierInit(&barrier_, 0);
  footprint = 0;
  row_numbers = 0;
  probing_ = 0;
}

void Team::free_chunks(Member& member, dsa_area* area) SERVER_STYLE {
  while (DsaPointerIsValid(member.last_chunk)) {
    const auto* chunk = static_cast<Chunk*>(dsa_get_address(area, member.last_chunk));
    dsa_free(area, std::exchange(member.last_chunk, chunk->previous));
  }
}

SpillFile Team::create_my_file() {
  const std::string name = std::to_string(my_number());
  return SpillFile(pg::call(FileSetCreate, &files_.fs, name.c_str()));
}

SpillFile Team::open_file_of(int member) {
  const std::string name = std::to_string(member);
  return SpillFile(pg::call([&] {
    const File file = FileSetOpen(&files_.fs, name.c_str(), O_RDONLY);
    if (file <= 0) {
      ereport(ERROR, errcode_for_file_access(),
              errmsg("could not open a spatial join's temporary file: %m"));
    }
    return file;
  }));
}

Team::Phase Team::join_build() { return static_cast<Phase>(pg::call(BarrierAttach, &barrier_)); }

bool Team::finish_phase() {
  return pg::call(BarrierArriveAndWait, &barrier_, uint32{PG_WAIT_EXTENSION});
}

void Team::leave_build() { pg::call(BarrierDetach, &barrier_); }

bool Team::start_probing() {
  int count = probing_;
  while (count != kClosed && !probing_.compare_exchange_weak(count, count + 1)) continue;
  return count != kClosed;
}

bool Team::finish_probing() {
  int count = probing_;
  while (!probing_.compare_exchange_weak(count, count == 1 ? kClosed : count - 1)) continue;
  return count == 1;
}

void Team::add_statistics(const JoinStatistics& statistics) SERVER_STYLE {
  SpinLockAcquire(&statistics_lock_);
  statistics_.add(statistics);
  SpinLockRelease(&statistics_lock_);
}

JoinStatistics Team::take_statistics() SERVER_STYLE {
  SpinLockAcquire(&statistics_lock_);
  const JoinStatistics taken = std::exchange(statistics_, {});
  SpinLockRelease(&statistics_lock_);
  return taken;
}

}  // namespace geoshard::node
