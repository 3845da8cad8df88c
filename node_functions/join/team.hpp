#pragma once

#include <atomic>
#include <span>

#include "node_functions/join/spill.hpp"
#include "node_functions/join/statistics.hpp"

extern "C" {
#include <access/parallel.h>
#include <storage/barrier.h>
#include <storage/sharedfileset.h>
#include <storage/spin.h>
#include <utils/dsa.h>
}

namespace geoshard::node {

/// What the processes of a parallel join share. It lives in dynamic shared memory.
///
/// They wait for each other only while reading the build input. Once rows flow, a worker may be
/// blocked on a full queue to the leader, and any wait could deadlock.
class Team {
 public:
  /// The part of the build input that one process has read.
  struct Member {
    dsa_pointer last_chunk = InvalidDsaPointer;
    RowList spool;
    RowList sample;
  };

  /// Rows in shared memory follow this header.
  struct Chunk {
    dsa_pointer previous;
    size_t used;
  };

  enum Phase : uint8_t { kReading, kSettling, kBuilt };

  static size_t size_for(const ParallelContext* context) {
    return sizeof(Team) + sizeof(Member) * (context->nworkers + 1);
  }
  static Team* create(void* memory, ParallelContext* context) SERVER_STYLE;
  void attach_worker() SERVER_STYLE;
  /// Between scans, while no worker runs.
  void reset(dsa_area* area) SERVER_STYLE;

  [[nodiscard]] std::span<Member> members() {
    return {reinterpret_cast<Member*>(this + 1), static_cast<size_t>(member_count_)};
  }
  static int my_number() { return ParallelWorkerNumber + 1; }
  static void free_chunks(Member& member, dsa_area* area) SERVER_STYLE;

  SpillFile create_my_file();
  SpillFile open_file_of(int member);

  /// Returns the phase that the team has reached.
  Phase join_build();
  /// Returns true in one of the processes.
  bool finish_phase();
  void leave_build();

  /// False if the others have already finished.
  bool start_probing();
  /// True in the last process to finish, which then sees all marks.
  bool finish_probing();

  void add_statistics(const JoinStatistics& statistics) SERVER_STYLE;
  JoinStatistics take_statistics() SERVER_STYLE;

  std::atomic<uint64_t> footprint = 0;
  std::atomic<uint64_t> row_numbers = 0;
  dsa_pointer marks = InvalidDsaPointer;

 private:
  static constexpr int kClosed = -1;

  int member_count_ = 0;
  dsm_handle segment_ = 0;
  std::atomic<int> probing_ = 0;
  Barrier barrier_{};
  SharedFileSet files_{};
  slock_t statistics_lock_{};
  JoinStatistics statistics_;
};

}  // namespace geoshard::node
