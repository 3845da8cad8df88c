#include "node_functions/join/spill.hpp"

extern "C" {
#include <commands/tablespace.h>
#include <utils/wait_event.h>
}

namespace geoshard::node {

SpillFile SpillFile::create_private() {
  return SpillFile(pg::call([] {
    PrepareTempTablespaces();
    return OpenTemporaryFile(false);
  }));
}

RowList SpillFile::append(const std::string& block) {
  const RowList written{size_, block.size()};
  pg::call([&] {
    const auto size = static_cast<int>(block.size());
    if (FileWrite(file_, const_cast<char*>(block.data()), size, static_cast<off_t>(size_),
                  WAIT_EVENT_BUFFILE_WRITE) != size) {
      ereport(ERROR, errcode_for_file_access(),
              errmsg("could not write to a spatial join's temporary file: %m"));
    }
  });
  size_ += block.size();
  return written;
}

void SpillFile::read(const RowList& block, char* out) const {
  pg::call([&] {
    CHECK_FOR_INTERRUPTS();
    const auto size = static_cast<int>(block.size);
    errno = EIO;  // for a short read
    if (FileRead(file_, out, size, static_cast<off_t>(block.offset), WAIT_EVENT_BUFFILE_READ) !=
        size) {
      ereport(ERROR, errcode_for_file_access(),
              errmsg("could not read from a spatial join's temporary file: %m"));
    }
  });
}

void SpillFile::close() {
  if (is_open()) pg::call(FileClose, std::exchange(file_, 0));
}

void RowWriter::flush(SpillFile& file) {
  if (buffer_.empty()) return;
  append_value(buffer_, list_);
  list_ = file.append(buffer_);
  buffer_.clear();
}

RowList RowWriter::finish(SpillFile& file) {
  flush(file);
  buffer_.shrink_to_fit();
  return list_;
}

bool RowReader::read_block() {
  if (unread_.empty()) return false;
  if (block_.size() < unread_.size) block_ = std::vector<char>(unread_.size);
  file_.read(unread_, block_.data());
  position_ = 0;
  end_ = unread_.size - sizeof(RowList);
  unread_ = load<RowList>(block_.data() + end_);
  return true;
}

}  // namespace geoshard::node
