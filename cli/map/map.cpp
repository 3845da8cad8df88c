// Asks the proxy for what a map shows.

#include <algorithm>
#include <cmath>
#include <iostream>

#include "cli/commands.hpp"
#include "cli/files.hpp"
#include "cli/json.hpp"
#include "cli/map/picture.hpp"
#include "cli/text.hpp"

namespace geoshard::cli {
namespace {

/// Large geometries make the sample smaller.
constexpr double kMostSampleBytes = 128e6;

Records read_nodes(Database& proxy, const MapOptions& options) {
  return proxy.query(R"(
      SELECT name AS node, count(fragment) AS fragments, coalesce(sum(rows), 0)::bigint AS rows,
             coalesce(sum(bytes), 0)::bigint AS bytes, coalesce(sum(load), 0) AS load
      FROM geoshard.nodes
      LEFT JOIN geoshard.global_index ON node = name AND table_name = $1::regclass
      GROUP BY name ORDER BY length(name), name)",
                     {options.table});
}

/// Returns all their boxes.
std::vector<Bounds> read_fragments(Database& proxy, const Record& table, Picture& picture) {
  const Parameters name{table.text("name")};
  for (const Record& row : proxy.query(
           "SELECT fragment, node, rows FROM geoshard.global_index WHERE table_name = $1::regclass",
           name)) {
    Picture::Fragment& fragment = picture.fragments[row.integer("fragment")];
    fragment.rows = row.integer("rows");
    for (size_t i = 0; i < picture.nodes.size() && table.text("kind") == "distributed"; ++i) {
      if (picture.nodes[i].name == row.text("node")) fragment.node = i;
    }
  }
  std::vector<Bounds> boxes;
  for (const Record& row : proxy.query(R"(
           SELECT fragment, ST_XMin(box), ST_YMin(box), ST_XMax(box), ST_YMax(box)
           FROM geoshard.fragment_boxes WHERE table_name = $1::regclass)",
                                       name)) {
    boxes.push_back({row.number("st_xmin"), row.number("st_ymin"), row.number("st_xmax"),
                     row.number("st_ymax")});
    picture.fragments.at(row.integer("fragment")).cover.push_back(boxes.back());
  }
  return boxes;
}

/// The server reduces each row to what can be seen of it. ST_AsSVG turns y over by itself.
void read_sample(Database& proxy, const Record& table, double share, const Viewport& view,
                 Picture& picture) {
  const std::string rows = "SELECT geoshard.fragment_of($1::regclass, ctid) AS fragment, " +
                           table.text("column") + "::geometry AS shape FROM " + table.text("name") +
                           " TABLESAMPLE BERNOULLI ($2::float8) REPEATABLE (0)";
  for (const Record& part :
       proxy.query("WITH sample AS MATERIALIZED (" + rows + R"()
           SELECT fragment, ST_Dimension(part) AS dimension,
                  ST_XMin(part) AS x, -ST_YMax(part) AS y,
                  CASE WHEN ST_XMax(part) - ST_XMin(part) + ST_YMax(part) - ST_YMin(part) > 2
                       THEN ST_AsSVG(ST_ForcePolygonCW(ST_Simplify(part, 0.4, true)), 0, 1) END AS path
           FROM sample,
                ST_Dump(ST_ForceSFS(ST_TransScale(ST_Force2D(shape), $3, $4, $5, $6))) d (_, part)
           WHERE NOT ST_IsEmpty(part))",
                   {table.text("name"), format_exact(100 * share), format_exact(-view.shown.xmin),
                    format_exact(-view.shown.ymax), format_exact(view.x_scale),
                    format_exact(view.y_scale)})) {
    if (part.is_null("fragment") || part.is_null("x")) continue;
    Picture::Fragment& fragment = picture.fragments.at(part.integer("fragment"));
    // NaN and infinity are stored too, and are left out here.
    if (part.is_null("path")) {
      const double x = std::round(part.number("x"));
      const double y = std::round(part.number("y"));
      if (x >= 0 && x <= Viewport::kWidth && y >= 0 && y <= view.height) {
        fragment.dots.push_back({static_cast<int>(x), static_cast<int>(y)});
      }
    } else if (part.text("path").find_first_not_of("MLZ0123456789.- ") == std::string::npos) {
      (part.integer("dimension") == 2 ? fragment.areas : fragment.lines) += part.text("path");
    }
  }
}

std::string describe_table(const Record& table, const Picture& picture, double share) {
  const std::string nodes = counted(std::ssize(picture.nodes), "node");
  std::string text =
      counted(table.integer("rows"), "row") +
      (table.text("kind") == "replicated"
           ? ", copied to each of " + nodes
           : " in " + counted(table.integer("fragments"), "fragment") + " on " + nodes);
  if (table.is_null("srid")) return text + ".";
  text += ". Shaded boxes are what the fragments cover";
  if (share > 0 && share < 1) {
    text += "; about " + format_count(share * table.number("rows")) + " rows are drawn";
  }
  return text + ".";
}

}  // namespace

Exit map(Database& proxy, const MapOptions& options, Format format) {
  if (format == Format::kJson && options.output.empty()) {
    throw Failure("--json needs --output, since the map would go to standard output", Exit::kUsage);
  }
  // One snapshot, so that no fragment moves between the queries.
  proxy.query("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY");
  // This also says why, if the table is not distributed or may not be read.
  const double skew =
      proxy.row("SELECT geoshard.skew($1, $2)", {options.table, options.measure}).number("skew");
  const Record table = proxy.row(R"(
      SELECT table_name::text AS name, quote_ident(geom_column) AS column, kind, fragments, rows,
             bytes, srid, EXISTS (SELECT FROM spatial_ref_sys s WHERE s.srid = b.srid
                                  AND proj4text LIKE '%+proj=longlat%') AS is_in_degrees
      FROM geoshard.tables,
           (SELECT min(ST_SRID(box)) FROM geoshard.fragment_boxes
            WHERE table_name = $1::regclass) b (srid)
      WHERE table_name = $1::regclass)",
                                 {options.table});

  Picture picture{.title = table.text("name"),
                  .measure = options.measure,
                  .caption = options.caption,
                  .skew = skew,
                  .is_in_degrees = table.flag("is_in_degrees")};
  const Records nodes = read_nodes(proxy, options);
  for (const Record& node : nodes) {
    picture.nodes.push_back({node.text("node"), node.integer("fragments"), node.number("rows"),
                             node.number("bytes"), node.number(options.measure)});
  }
  const std::vector<Bounds> boxes = read_fragments(proxy, table, picture);
  const Viewport viewport(boxes, picture.is_in_degrees);
  const double share = std::min({1.0, options.sample / std::max(table.number("rows"), 1.0),
                                 kMostSampleBytes / std::max(table.number("bytes"), 1.0)});
  if (share > 0 && !boxes.empty()) read_sample(proxy, table, share, viewport, picture);
  proxy.query("COMMIT");
  picture.subtitle = describe_table(table, picture, share);

  const std::string svg = draw_svg(picture, viewport);
  if (options.output.empty()) {
    std::cout << svg;
    return Exit::kSuccess;
  }
  write_file(options.output, svg);
  if (format == Format::kJson) {
    print_json({{{"table", table.at("name")},
                 {"output", options.output},
                 {"measure", options.measure},
                 {"skew", skew}}},
               {{"nodes", nodes}});
  }
  return Exit::kSuccess;
}

}  // namespace geoshard::cli
