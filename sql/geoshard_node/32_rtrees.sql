-- This node's copy of every R-tree; see proxy/rtree/README.md. A row has as many consecutive pages
-- as fit in a block.
CREATE TABLE geoshard_node.rtree_page (
    part      bigint,
    last_page integer,
    pages     bytea NOT NULL,
    PRIMARY KEY (part, last_page)
);
ALTER TABLE geoshard_node.rtree_page ALTER pages SET STORAGE PLAIN;

-- Packs fragments of this node, and stores their pages here as parts first_part and up.
CREATE FUNCTION geoshard_node.store_rtree_parts(
    storages bigint[], geom_column name, view bytea, method text, memory_kb integer,
    first_part bigint, OUT description bytea, OUT cpu_ms float8
) LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'geoshard_store_rtree_parts';

-- The same for one query: it returns bundles of pages, and last the parts' description.
CREATE FUNCTION geoshard_node.pack_rtree_parts(
    storages bigint[], geom_column name, view bytea, method text, memory_kb integer
) RETURNS SETOF bytea LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'geoshard_pack_rtree_parts';

-- Stores the pages that a peer has of these parts, which it need not have committed.
CREATE FUNCTION geoshard_node.copy_rtree_parts(peer text, description bytea, view bytea)
RETURNS void LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'geoshard_copy_rtree_parts';

CREATE FUNCTION geoshard_node.read_rtree_pages(part bigint, first integer, count integer)
RETURNS bytea LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'geoshard_read_rtree_pages';

-- The stash holds the bundles of the parts that are not stored.
CREATE FUNCTION geoshard_node.search_rtree(
    description bytea, stash bigint, view bytea, box bytea, OUT accesses bigint, OUT rows bigint
) LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'geoshard_search_rtree';
