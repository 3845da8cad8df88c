// Writes one valid input of each format into a directory, since a fuzzer finds them slowly.

#include <fstream>
#include <initializer_list>

#include "extension/core/balance/pieces.hpp"
#include "extension/core/batch.hpp"
#include "extension/core/join/node_statistics.hpp"
#include "extension/core/join/request.hpp"
#include "extension/core/placement/key_space.hpp"
#include "extension/core/rtree/part_builder.hpp"
#include "extension/core/rtree_join/estimate.hpp"
#include "extension/core/rtree_join/row_set.hpp"
#include "extension/core/transaction/view.hpp"

namespace geoshard {
namespace {

/// Stored form: SRID 4326 and no box, then types and counts, then coordinates.
std::string geometry(std::initializer_list<uint32_t> words, std::initializer_list<double> numbers) {
  std::string out("\x00\x10\xe6\x40", 4);
  for (const uint32_t word : words) append_value(out, word);
  for (const double number : numbers) append_value(out, number);
  return out;
}

std::string rtree_parts() {
  std::string bundle;
  rtree::PartBuilder builder(1, rtree::Method::kStr, 0,
                             [&](std::string_view page) { append_string(bundle, page); });
  for (int row = 1; row <= 20; ++row) builder.add(Box::around(row, 0, 19, row), row, row);
  const rtree::Part part = std::move(builder).finish();
  std::string out;
  append_string(out, rtree::encode_parts(std::vector{part, part}));
  return out + bundle;
}

std::vector<std::string> seeds() {
  const std::vector shapes{geometry({1, 1}, {1, 1}), geometry({2, 3}, {0, 0, 2, 2, 4, 0}),
                           geometry({3, 1, 4, 0}, {0, 0, 3, 0, 0, 3, 0, 0}),
                           geometry({6, 1, 3, 1, 4, 0}, {1, 1, 5, 1, 1, 5, 1, 1})};
  std::vector<std::string> all;
  for (const std::string& a : shapes) {
    for (const std::string& b : shapes)
      all.push_back('\0' + (static_cast<char>(a.size() / 4) + a) + b);
  }

  const std::string statistics = NodeStatistics{.peer_cpu_ms = {{"n1", 1}}}.encode();
  BatchBuilder batch(3);
  batch.begin_row();
  batch.add_value(int64_t{1});
  batch.add_varlena("text");
  batch.add_varlena(shapes[1]);
  const Box box = Box::around(0, 0, 2, 2);
  const Cover cover{.boxes = {box}, .srid = 4326};
  const Region region{.boxes = {box}};
  std::string region_bytes;
  region.append_to(region_bytes);
  const JoinInput input{.windows = {region},
                        .growth = {{.id = 1, .cover = cover}, {.id = 2, .cover = cover}}};
  const rtree_join::Side side{.parts = {{1, 10, 0}, {2, 10, 1}}, .is_preserved = true};
  rtree_join::RowSet rows;
  for (const int64_t row_id : {2, 1000}) rows.add(row_id);

  char format = 0;
  for (const std::string& bytes :
       {std::string(batch.finish(statistics)), cover.encode(), region_bytes,
        JoinRequest{{input, input}, {{0, 1, {}}, {1, 0, {true, 0.1}}}, 0}.encode(),
        KeySpace(box, {0, 99}).encode(), View{1, 2, 9, {5, 7}}.encode(),
        GlobalId{1, 2, 3, 4}.encode(), statistics, Pieces{{{1, 2}}}.encode(), rtree_parts(),
        rtree_join::Request{side, side, {true, 0.1}, {1, 2}, 3}.encode(),
        rtree_join::FilterReport{1, {2, 3}}.encode(),
        rtree_join::Estimate{.pairs = 1, .loads = {2, 3}}.encode(), rows.encode()}) {
    all.push_back(++format + bytes);
  }
  return all;
}

}  // namespace
}  // namespace geoshard

int main(int count, char** arguments) {
  if (count != 2) return 2;
  int number = 0;
  for (const std::string& seed : geoshard::seeds()) {
    if (!(std::ofstream(arguments[1] + ("/seed-" + std::to_string(++number))) << seed)) return 1;
  }
  return 0;
}
