// A libFuzzer target for every format that we parse. An input's first byte picks the format.
// A parser may throw Error, and nothing else; what it accepts must be safe to use.

#include <array>
#include <cstdlib>
#include <memory>

#include "extension/core/balance/pieces.hpp"
#include "extension/core/batch.hpp"
#include "extension/core/join/fragment_sql.hpp"
#include "extension/core/join/node_statistics.hpp"
#include "extension/core/placement/key_space.hpp"
#include "extension/core/planar/predicates.hpp"
#include "extension/core/rtree/tree.hpp"
#include "extension/core/rtree_join/estimate.hpp"
#include "extension/core/rtree_join/heuristics.hpp"
#include "extension/core/rtree_join/row_set.hpp"
#include "extension/core/sphere/within.hpp"
#include "extension/core/transaction/view.hpp"

namespace geoshard {
namespace {

void require(bool condition) {
  if (!condition) std::abort();
}

void use_as_shapes(const StoredGeometry& a, const StoredGeometry& b) {
  Arena arena;
  planar::Shape first(a, arena);
  planar::Shape second(b, arena);
  if (first.is_regular() && second.is_regular()) {
    for (auto predicate = static_cast<int>(Predicate::kIntersects);
         predicate <= static_cast<int>(Predicate::kEquals); ++predicate) {
      planar::relate(static_cast<Predicate>(predicate), first, second);
    }
    planar::within_distance(first, second, 1);
  }
  const SphereWithin within({6378137, 6356752.3}, 1e5, true);
  static_cast<void>(within(SphereShape(a), SphereShape(b)));
}

void stored_geometries(std::string_view bytes) {
  ByteReader reader(bytes, "input");
  const std::string_view first = reader.take(reader.read<uint8_t>() * size_t{4});
  // A copy, so that reading past the end of the first is caught.
  const std::vector<char> own(first.begin(), first.end());
  const StoredGeometry a({own.data(), own.size()});
  static_cast<void>(sphere_bounds(coordinate_box(a), 0.01));
  a.validate();
  CoverBuilder builder;
  builder.add(a);
  const Cover cover = std::move(builder).finish();
  require(Cover::decode(cover.encode()).holds(a));

  const StoredGeometry b(reader.rest());
  b.validate();
  use_as_shapes(a, b);
}

void batch(std::string_view bytes) {
  BatchParser parser(bytes, 3);
  while (parser.next_row()) {
    if (!parser.is_null(0)) static_cast<void>(load<int64_t>(parser.fixed(8)));
    if (!parser.is_null(1)) require(std::string(parser.varlena()).size() < bytes.size());
    if (!parser.is_null(2)) StoredGeometry(parser.varlena()).validate();
  }
  NodeStatistics::decode(parser.trailer());
}

void cover(std::string_view bytes) {
  const Cover decoded = Cover::decode(bytes);
  require(Cover::decode(decoded.encode()) == decoded);
}

void region(std::string_view bytes) {
  ByteReader reader(bytes, "region");
  RegionFilter(Region::read(reader)).admits(Box::around(0, 0, 1, 1));
}

void join_request(std::string_view bytes) {
  const JoinRequest request = JoinRequest::decode(bytes);
  std::vector<std::vector<Fragment>> candidates;
  for (const JoinInput& input : request.inputs) {
    candidates.push_back(candidate_fragments(input, input.growth));
  }
  const Shares shares = JoinDivision(request, candidates).shares(kEveryNode);
  for (size_t i = 0; i < request.inputs.size(); ++i) {
    holdings(request.inputs[i], shares.inputs[i], request.inputs[i].growth);
  }
}

void key_space(std::string_view bytes) {
  const KeySpace keys = KeySpace::decode(bytes);
  const int64_t key = keys.key(Box::around(0, 0, 1, 1));
  require(key >= 0 && key < keys.limit());
}

void view(std::string_view bytes) {
  const View decoded = View::decode(bytes);
  require(View::decode(decoded.encode()) == decoded);
}

void global_id(std::string_view bytes) {
  if (const auto decoded = GlobalId::decode(bytes)) require(decoded->encode() == bytes);
}

void pieces(std::string_view bytes) {
  const Pieces decoded = Pieces::decode(bytes);
  require(decoded.piece_of({1, 1}) <= decoded.cuts.size());
}

void node_statistics(std::string_view bytes) { NodeStatistics::decode(bytes); }

/// A description, then a bundle of pages. They get true checksums, which a fuzzer would never find.
void rtree_parts(std::string_view bytes) {
  ByteReader reader(bytes, "input");
  std::vector<rtree::Part> parts = rtree::decode_parts(reader.read_string());
  const std::vector<std::string_view> pages = rtree::pages_of_bundle(reader.rest());
  const auto sealed_page = [&](const rtree::Part& /*part*/, uint32_t number) {
    std::string page(number < pages.size() ? pages[number] : "");
    if (page.size() >= 16) rtree::seal_page(page);
    return page;
  };
  rtree::Tree tree(std::move(parts), sealed_page, 0);
  std::vector<rtree::Branch> found{tree.root(), tree.empties()};
  for (size_t i = 0; i < std::min<size_t>(found.size(), 1000); ++i) {
    if (!found[i].is_row()) tree.children(found[i], Box::everything(), found);
  }
}

void rtree_join_request(std::string_view bytes) {
  const auto request = rtree_join::Request::decode(bytes);
  require(rtree_join::Request::decode(request.encode()).encode() == request.encode());
  static_cast<void>(request.reach.around(Box::around(0, 0, 1, 1)));

  std::vector<rtree_join::Candidate> pairs;
  for (uint32_t i = 0; i < request.anchor.parts.size() && !request.partner.parts.empty(); ++i) {
    pairs.push_back({{i, i + 1}, {static_cast<uint32_t>(i % request.partner.parts.size()), 1}});
  }
  const auto list = [&](const rtree_join::CandidateVisitor& visit) { visit(pairs); };
  const auto to_worker = [&](rtree_join::Worker worker, rtree_join::Candidates) {
    require(worker < request.nodes.size());
  };
  const auto loads = rtree_join::place_found(request, 0, list, to_worker, [](auto) {});
  rtree_join::place_centrally(request, loads, list, to_worker);
}

void filter_report(std::string_view bytes) {
  require(rtree_join::FilterReport::decode(bytes).encode() == bytes);
}

void estimate(std::string_view bytes) {
  require(rtree_join::Estimate::decode(bytes).encode() == bytes);
}

void row_set(std::string_view bytes) {
  auto rows = rtree_join::RowSet::decode(bytes);
  require(rows.encode().size() == bytes.size());
  const bool had_it = rows.contains(1);
  require(rows.add(1) != had_it && rtree_join::RowSet::decode(rows.encode()).contains(1));
}

constexpr std::array kFormats{stored_geometries, batch,     cover,       region,
                              join_request,      key_space, view,        global_id,
                              node_statistics,   pieces,    rtree_parts, rtree_join_request,
                              filter_report,     estimate,  row_set};

}  // namespace
}  // namespace geoshard

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  if (size == 0) return 0;
  try {
    geoshard::kFormats[data[0] % geoshard::kFormats.size()](
        {reinterpret_cast<const char*>(data) + 1, size - 1});
  } catch (const geoshard::Error&) {
    return 0;
  }
  return 0;
}
