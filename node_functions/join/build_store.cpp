#include "node_functions/join/build_store.hpp"

namespace geoshard::node {
namespace {

constexpr size_t kLargestBuffer = size_t{128} << 10;
constexpr size_t kSampleBuffer = size_t{4} << 10;
constexpr uint64_t kNumbersPerClaim = 1024;

}  // namespace

void BuildStore::fill(Input& input) {
  if (team_ != nullptr) return fill_as_team(input);
  input.read(*this, [] { return false; });
  if (is_spooled_) spools_.push_back(finish_spooling());
  clear_marks();
}

void BuildStore::clear_marks() {
  if (!needs_marks_) return;
  private_marks_.assign(MatchMarks::words_for(next_number_), 0);
  marks_ = MatchMarks(private_marks_.data());
}

void BuildStore::fill_as_team(Input& input) {
  const Team::Phase phase = team_->join_build();
  if (phase == Team::kReading) {
    input.read(*this, [] { return false; });
    team_->footprint += unreported_footprint_;
    const bool is_elected = team_->finish_phase();

    // Only now is it certain whether the input fits.
    if (!is_spooled_ && team_->footprint > budget_.build) start_spooling();
    if (is_spooled_) {
      const Spool mine = finish_spooling();
      team_->members()[Team::my_number()].spool = mine.rows;
      team_->members()[Team::my_number()].sample = mine.sample;
    }
    if (is_elected && needs_marks_) {
      const size_t size = MatchMarks::words_for(team_->row_numbers) * sizeof(uint64_t);
      team_->marks = pg::call(dsa_allocate_extended, area_, size, DSA_ALLOC_ZERO);
    }
  }
  if (phase != Team::kBuilt) team_->finish_phase();
  team_->leave_build();
  gather_from_team();
}

void BuildStore::gather_from_team() {
  is_spooled_ = team_->footprint > budget_.build;
  marks_ = MatchMarks(static_cast<uint64_t*>(pg::call(dsa_get_address, area_, team_->marks)));
  rows_.clear();
  shared_bytes_ = 0;
  int number = 0;
  for (const Team::Member& member : team_->members()) {
    if (!member.spool.empty()) {
      spools_.push_back({team_->open_file_of(number), member.spool, member.sample});
    }
    for (dsa_pointer next = member.last_chunk; DsaPointerIsValid(next);) {
      auto* chunk = static_cast<Team::Chunk*>(pg::call(dsa_get_address, area_, next));
      for (size_t offset = 0; offset < chunk->used; offset += rows().back()->size) {
        rows_.add(reinterpret_cast<Row*>(reinterpret_cast<char*>(chunk + 1) + offset));
      }
      shared_bytes_ += chunk->used;
      next = chunk->previous;
      pg::check_for_interrupts();
    }
    ++number;
  }
}

char* BuildStore::allocate(size_t size) {
  if (!is_spooled_) return team_ != nullptr ? allocate_shared(size) : rows_.allocate(size);
  if (passing_row_.size() < size) passing_row_ = std::vector<char>(size);
  return passing_row_.data();
}

char* BuildStore::allocate_shared(size_t size) {
  if (chunk_ == nullptr || chunk_->used + size > chunk_capacity_) {
    chunk_capacity_ = std::max(size, std::min(budget_.write_buffers, kLargestBuffer));
    dsa_pointer& last = team_->members()[Team::my_number()].last_chunk;
    const dsa_pointer fresh = pg::call(dsa_allocate_extended, area_,
                                       sizeof(Team::Chunk) + chunk_capacity_, DSA_ALLOC_HUGE);
    chunk_ = new (pg::call(dsa_get_address, area_, fresh)) Team::Chunk{last, 0};
    last = fresh;
  }
  chunk_->used += size;
  return reinterpret_cast<char*>(chunk_ + 1) + chunk_->used - size;
}

void BuildStore::add(Row* row) {
  if (needs_marks_) row->number = next_number();
  if (is_spooled_) return spool(*row);
  const size_t before = rows_.footprint();
  rows_.add(row);
  account_for(rows_.footprint() - before);
}

uint32_t BuildStore::next_number() {
  if (team_ != nullptr && next_number_ % kNumbersPerClaim == 0) {
    next_number_ = team_->row_numbers.fetch_add(kNumbersPerClaim);
  }
  if (next_number_ > UINT32_MAX) {
    throw Error(sqlstate::kProgramLimitExceeded, "a spatial outer join has too many rows to index")
        .with_hint("Set geoshard.enable_spatial_join to off.");
  }
  return static_cast<uint32_t>(next_number_++);
}

void BuildStore::account_for(size_t footprint) {
  size_t total = rows_.footprint();
  if (team_ != nullptr) {
    unreported_footprint_ += footprint;
    if (unreported_footprint_ < budget_.build / kSamplesPerBudget) return;
    total = team_->footprint += std::exchange(unreported_footprint_, 0);
  }
  if (total > budget_.build) start_spooling();
}

void BuildStore::start_spooling() {
  is_spooled_ = true;
  my_file_ = team_ != nullptr ? team_->create_my_file() : SpillFile::create_private();
  for (const Row* row : rows()) spool(*row);
  rows_ = {};
  if (team_ != nullptr) pg::call(Team::free_chunks, team_->members()[Team::my_number()], area_);
}

void BuildStore::spool(const Row& row) {
  row_writer_.add(row, my_file_, std::min(budget_.write_buffers, kLargestBuffer));
  if (row.hull().is_empty()) return;
  // A row that exceeds the budget still fills only one partition.
  unsampled_footprint_ += std::min(row.footprint(), budget_.build);
  const size_t step = budget_.build / kSamplesPerBudget;
  for (; unsampled_footprint_ >= step; unsampled_footprint_ -= step) {
    sample_writer_.add({.box = row.hull(), .size = sizeof(Row)}, my_file_, kSampleBuffer);
  }
}

BuildStore::Spool BuildStore::finish_spooling() {
  passing_row_ = std::vector<char>();
  return {my_file_, row_writer_.finish(my_file_), sample_writer_.finish(my_file_)};
}

std::vector<Box> BuildStore::read_sample() const {
  std::vector<Box> sample;
  for (const Spool& spool : spools_) {
    RowReader reader(spool.file, spool.sample);
    while (const Row* row = reader.next()) sample.push_back(row->box);
  }
  return sample;
}

void BuildStore::close_files() {
  // Without a team, the one spool is another handle of the same file.
  if (team_ != nullptr) {
    for (Spool& spool : spools_) spool.file.close();
  }
  spools_.clear();
  my_file_.close();
}

const Row* BuildStore::Cursor::next() {
  if (!store_->is_spooled_) {
    return position_ < store_->rows().size() ? store_->rows()[position_++] : nullptr;
  }
  for (;;) {
    if (const Row* row = reader_.next()) return row;
    if (position_ == store_->spools_.size()) return nullptr;
    const Spool& spool = store_->spools_[position_++];
    reader_ = RowReader(spool.file, spool.rows);
  }
}

}  // namespace geoshard::node
