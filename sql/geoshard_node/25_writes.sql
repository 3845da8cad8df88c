CREATE FUNCTION geoshard_node.write_rows(storage bigint, batch bytea) RETURNS bigint
    LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'geoshard_write_rows';
COMMENT ON FUNCTION geoshard_node.write_rows IS
    'Inserts, updates and deletes rows of a fragment, and returns by how many bytes it has grown';

