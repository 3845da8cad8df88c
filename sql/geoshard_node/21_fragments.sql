-- A load fills fragments that were created in the same subtransaction. geom_position counts the
-- fragments' columns from one, and is zero if they have no geometry.
CREATE FUNCTION geoshard_node.begin_load(storages bigint[], geom_position integer) RETURNS void
LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'geoshard_begin_load';

CREATE FUNCTION geoshard_node.load_rows(batch bytea) RETURNS void
LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'geoshard_load_rows';

-- One row for each of the storages, in their order.
CREATE FUNCTION geoshard_node.finish_load() RETURNS TABLE (rows bigint, bytes bigint, cover bytea)
LANGUAGE c AS 'MODULE_PATHNAME', 'geoshard_finish_load';

-- A fragment's size as the global index gives it.
CREATE FUNCTION geoshard_node.measure(storage bigint, view bytea)
RETURNS TABLE (rows bigint, bytes bigint)
LANGUAGE c STRICT ROWS 1 AS 'MODULE_PATHNAME', 'geoshard_measure';

