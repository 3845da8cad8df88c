-- This node's side of moves and splits; see proxy/rebalance/README.md.

-- Adds the rows of a query to the load in progress. It runs on the peer, or here if that is NULL.
CREATE FUNCTION geoshard_node.load_query(peer text, query text, view bytea) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'geoshard_load_query';

-- The rows of a fragment, named by a NULL of its type, that one view shows and the other does not.
CREATE FUNCTION geoshard_node.rows_only_in(fragment anyelement, view bytea, other_view bytea)
RETURNS SETOF anyelement LANGUAGE c AS 'MODULE_PATHNAME', 'geoshard_rows_only_in';

-- The cover of those rows, but for copies; without the other view, of all that the first shows.
CREATE FUNCTION geoshard_node.cover_of(
    fragment anyelement, view bytea, other_view bytea, geom_column name
) RETURNS bytea LANGUAGE c AS 'MODULE_PATHNAME', 'geoshard_cover_of';

CREATE FUNCTION geoshard_node.row_facts(fields record, geom_position integer, counts_vertices boolean)
RETURNS bytea LANGUAGE c IMMUTABLE STRICT AS 'MODULE_PATHNAME', 'geoshard_row_facts';

CREATE FUNCTION geoshard_node.row_key(shape geometry, key_space bytea) RETURNS bigint
LANGUAGE c IMMUTABLE STRICT AS 'MODULE_PATHNAME', 'geoshard_row_key';

CREATE FUNCTION geoshard_node.row_key(shape geography, key_space bytea) RETURNS bigint
LANGUAGE c IMMUTABLE STRICT AS 'MODULE_PATHNAME', 'geoshard_row_key';

CREATE FUNCTION geoshard_node.is_covered(shape geometry, cover bytea) RETURNS boolean
LANGUAGE c IMMUTABLE STRICT AS 'MODULE_PATHNAME', 'geoshard_is_covered';

CREATE FUNCTION geoshard_node.is_covered(shape geography, cover bytea) RETURNS boolean
LANGUAGE c IMMUTABLE STRICT AS 'MODULE_PATHNAME', 'geoshard_is_covered';

CREATE FUNCTION geoshard_node.piece_of(key bigint, row_id bigint, cuts bytea) RETURNS integer
LANGUAGE c IMMUTABLE STRICT AS 'MODULE_PATHNAME', 'geoshard_piece_of';
