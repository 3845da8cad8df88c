#include "extension/core/join/request.hpp"

namespace geoshard {
namespace {

template <class T, class Append>
void append_list(std::string& out, const std::vector<T>& items, Append append) {
  append_value(out, static_cast<uint32_t>(items.size()));
  for (const T& item : items) append(item);
}

template <class Read>
auto read_list(ByteReader& reader, Read read) {
  std::vector<decltype(read())> items;
  for (uint32_t left = reader.read_count(1); left > 0; --left) items.push_back(read());
  return items;
}

void append_input(std::string& out, const JoinInput& input) {
  append_value(out, input.table);
  append_value(out, input.stash);
  append_string(out, input.selection.columns);
  append_string(out, input.selection.outputs);
  append_string(out, input.selection.filter);
  append_string(out, input.geometry_column);
  append_value(out, input.selectivity);
  append_list(out, input.windows, [&](const Region& window) { window.append_to(out); });
  append_value(out, static_cast<uint8_t>(input.only_fragments.has_value()));
  if (input.only_fragments) {
    append_list(out, *input.only_fragments, [&](FragmentId id) { append_value(out, id); });
  }
  append_list(out, input.growth, [&](const Fragment& fragment) {
    append_value(out, fragment.id);
    append_value(out, fragment.rows);
    append_string(out, fragment.cover.encode());
  });
}

JoinInput read_input(ByteReader& reader) {
  const auto text = [&] { return std::string(reader.read_string()); };
  JoinInput input{.table = reader.read<TableId>(),
                  .stash = reader.read<int64_t>(),
                  .selection = {text(), text(), text()},
                  .geometry_column = text(),
                  .selectivity = reader.read<double>(),
                  .windows = read_list(reader, [&] { return Region::read(reader); })};
  if (!(input.selectivity >= 0 && input.selectivity <= 1)) reader.fail("an estimate is not valid");
  if (reader.read<uint8_t>() != 0) {
    input.only_fragments = read_list(reader, [&] { return reader.read<FragmentId>(); });
  }
  input.growth = read_list(reader, [&] {
    return Fragment{.id = reader.read<FragmentId>(),
                    .rows = reader.read<int64_t>(),
                    .cover = Cover::decode(reader.read_string())};
  });
  const auto is_out_of_order = [](const Fragment& a, const Fragment& b) { return a.id >= b.id; };
  if (std::adjacent_find(input.growth.begin(), input.growth.end(), is_out_of_order) !=
      input.growth.end()) {
    reader.fail("its fragments are out of order");
  }
  return input;
}

}  // namespace

std::string JoinRequest::encode() const {
  std::string out;
  append_list(out, inputs, [&](const JoinInput& input) { append_input(out, input); });
  append_list(out, links, [&](const JoinLink& link) {
    append_value(out, link.from);
    append_value(out, link.to);
    link.reach.append_to(out);
  });
  append_value(out, static_cast<uint8_t>(anchor.has_value()));
  if (anchor) append_value(out, *anchor);
  append_string(out, rtree_join);
  for (const auto& [fragment, node] : reassigned) {
    append_value(out, fragment);
    append_value(out, node);
  }
  return out;
}

JoinRequest JoinRequest::decode(std::string_view bytes) {
  ByteReader reader(bytes, "join request");
  JoinRequest request{.inputs = read_list(reader, [&] { return read_input(reader); })};
  const auto input_number = [&] {
    const auto number = reader.read<uint32_t>();
    if (number >= request.inputs.size()) reader.fail("it names an input that it lacks");
    return number;
  };
  request.links = read_list(reader, [&] {
    return JoinLink{.from = input_number(), .to = input_number(), .reach = Reach::read(reader)};
  });
  if (reader.read<uint8_t>() != 0) request.anchor = input_number();
  request.rtree_join = reader.read_string();
  if (!request.rtree_join.empty() && (!request.anchor || request.inputs.size() != 2)) {
    reader.fail("an R-tree join takes an anchor and one other input");
  }
  while (!reader.at_end()) {
    const auto fragment = reader.read<FragmentId>();
    request.reassigned[fragment] = reader.read<NodeId>();
  }
  return request;
}

}  // namespace geoshard
