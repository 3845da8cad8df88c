-- See proxy/rtree/README.md.
CREATE TABLE geoshard_internal.rtree (
    table_id integer PRIMARY KEY REFERENCES geoshard_internal.distributed_table,
    method   text NOT NULL CHECK (method IN ('str', 'tgs'))
);

-- A build numbers its parts from one value on. No table has as many fragments as a step.
CREATE SEQUENCE geoshard_internal.rtree_part_id INCREMENT 1000000;

CREATE TABLE geoshard_internal.rtree_part (
    table_id    integer REFERENCES geoshard_internal.rtree,
    fragment    integer,
    -- The part is fresh for as long as these three are still the fragment's and the table's.
    storage     bigint NOT NULL,
    edits       bigint NOT NULL,
    truncations bigint NOT NULL,
    description bytea NOT NULL,
    PRIMARY KEY (table_id, fragment)
);

CREATE FUNCTION geoshard.build_rtree(tbl regclass, method text DEFAULT 'str') RETURNS integer
LANGUAGE c AS 'MODULE_PATHNAME', 'geoshard_build_rtree';
COMMENT ON FUNCTION geoshard.build_rtree IS
    'Builds the R-tree of a table, or its stale parts, and returns how many parts it packed';

CREATE FUNCTION geoshard.drop_rtree(tbl regclass) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'geoshard_drop_rtree';
COMMENT ON FUNCTION geoshard.drop_rtree IS 'Removes the R-tree of a table';

CREATE FUNCTION geoshard.rtree_statistics(tbl regclass, window_fraction float8 DEFAULT 0.01)
RETURNS TABLE (
    method text, height integer, tree_nodes bigint, fill float8, rows bigint, bytes bigint,
    parts integer, stale_parts integer, stale_rows bigint, predicted_accesses float8
) LANGUAGE c STRICT ROWS 1 AS 'MODULE_PATHNAME', 'geoshard_rtree_statistics';
COMMENT ON FUNCTION geoshard.rtree_statistics IS
    'The shape, size and staleness of an R-tree, and what a window is predicted to cost';

CREATE FUNCTION geoshard.rtree_accesses(
    tbl regclass, area geometry, OUT accesses bigint, OUT rows bigint
) LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'geoshard_rtree_accesses';
COMMENT ON FUNCTION geoshard.rtree_accesses IS
    'Searches an R-tree for the box of an area, and counts the tree nodes opened and the rows found';
