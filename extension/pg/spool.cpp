#include "extension/pg/spool.hpp"

#include "extension/pg/bridge.hpp"

extern "C" {
#include <storage/fd.h>
#include <utils/wait_event.h>
}

namespace geoshard::pg {

void Spool::push(std::string bytes) {
  const size_t size = bytes.size();
  if (entries_.empty() || memory_bytes_ + size <= static_cast<size_t>(work_mem) * 1024 / 4) {
    entries_.push_back({std::move(bytes), kInMemory, size});
    memory_bytes_ += size;
  } else {
    call([&] {
      if (file_ < 0) file_ = OpenTemporaryFile(true);
      const int length = static_cast<int>(size);
      if (FileWrite(file_, bytes.data(), length, file_end_, WAIT_EVENT_BUFFILE_WRITE) != length) {
        ereport(ERROR, errcode_for_file_access(), errmsg("could not write a temporary file: %m"));
      }
    });
    entries_.push_back({{}, file_end_, size});
    file_end_ += static_cast<int64_t>(size);
  }
  bytes_ += size;
}

std::string Spool::at(size_t position) const {
  const Entry& entry = entries_.at(position);
  if (entry.offset == kInMemory) return entry.bytes;
  std::string bytes(entry.size, '\0');
  call([&] {
    const int length = static_cast<int>(entry.size);
    if (FileRead(file_, bytes.data(), length, entry.offset, WAIT_EVENT_BUFFILE_READ) != length) {
      ereport(ERROR, errcode_for_file_access(), errmsg("could not read a temporary file: %m"));
    }
  });
  return bytes;
}

std::string Spool::pop() {
  Entry& first = entries_.front();
  std::string bytes = first.offset == kInMemory ? std::move(first.bytes) : at(0);
  if (first.offset == kInMemory) memory_bytes_ -= first.size;
  bytes_ -= first.size;
  entries_.pop_front();
  if (entries_.empty()) file_end_ = 0;
  return bytes;
}

void Spool::clear() noexcept {
  // For a temporary file this logs its failures and never raises.
  if (file_ >= 0) FileClose(file_);
  file_ = -1;
  entries_.clear();
  bytes_ = memory_bytes_ = 0;
  file_end_ = 0;
}

}  // namespace geoshard::pg
