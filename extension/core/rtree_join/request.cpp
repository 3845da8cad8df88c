#include "extension/core/rtree_join/request.hpp"

namespace geoshard::rtree_join {
namespace {

void append_flag(std::string& out, bool flag) { append_value(out, static_cast<uint8_t>(flag)); }
bool read_flag(ByteReader& reader) { return reader.read<uint8_t>() != 0; }

void append_side(std::string& out, const Side& side) {
  append_string(out, side.tree);
  append_value(out, side.packed_pages);
  append_flag(out, side.is_preserved);
  append_value(out, static_cast<uint32_t>(side.parts.size()));
  for (const Part& part : side.parts) {
    append_value(out, part.storage);
    append_value(out, part.rows);
    append_value(out, part.home);
  }
}

Side read_side(ByteReader& reader, size_t workers, bool may_be_replicated) {
  Side side;
  side.tree = reader.read_string();
  side.packed_pages = reader.read<int64_t>();
  side.is_preserved = read_flag(reader);
  for (uint32_t left = reader.read_count(1); left > 0; --left) {
    const Part part{reader.read<int64_t>(), reader.read<int64_t>(), reader.read<Worker>()};
    if (part.home >= workers && !(may_be_replicated && part.home == kEveryWorker)) {
      reader.fail("a fragment is on none of its nodes");
    }
    side.parts.push_back(part);
  }
  return side;
}

}  // namespace

std::string Request::encode() const {
  std::string out;
  append_value(out, static_cast<uint32_t>(nodes.size()));
  for (const NodeId node : nodes) append_value(out, node);
  append_side(out, anchor);
  append_side(out, partner);
  reach.append_to(out);
  append_value(out, static_cast<uint8_t>(heuristic));
  append_flag(out, splits_rows);
  append_flag(out, is_anchor_pinned);
  append_value(out, stash);
  return out;
}

Request Request::decode(std::string_view bytes) {
  ByteReader reader(bytes, "request for an R-tree join");
  Request request;
  request.nodes.resize(reader.read_count(sizeof(NodeId)));
  if (request.nodes.empty()) reader.fail("it names no node");
  for (NodeId& node : request.nodes) node = reader.read<NodeId>();
  request.anchor = read_side(reader, request.nodes.size(), false);
  request.partner = read_side(reader, request.nodes.size(), true);
  request.reach = Reach::read(reader);
  request.heuristic = reader.read<uint8_t>();
  if (request.heuristic > kLastHeuristic) reader.fail("there is no such heuristic");
  request.splits_rows = read_flag(reader);
  request.is_anchor_pinned = read_flag(reader);
  request.stash = reader.read<int64_t>();
  reader.expect_end();
  return request;
}

std::string FilterReport::encode() const {
  std::string out;
  append_value(out, task_checksum);
  for (const double load : loads) append_value(out, load);
  return out;
}

FilterReport FilterReport::decode(std::string_view bytes) {
  ByteReader reader(bytes, "report of a filter");
  FilterReport report{.task_checksum = reader.read<uint64_t>()};
  while (!reader.at_end()) report.loads.push_back(reader.read<double>());
  return report;
}

}  // namespace geoshard::rtree_join
