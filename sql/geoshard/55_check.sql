CREATE FUNCTION geoshard.check_nodes() RETURNS TABLE (problem text, node text, detail text)
LANGUAGE c AS 'MODULE_PATHNAME', 'geoshard_check_nodes';
COMMENT ON FUNCTION geoshard.check_nodes IS
    'Finds nodes that are down, know the wrong peers, or hold what no table needs';

CREATE FUNCTION geoshard.check_table(tbl regclass)
RETURNS TABLE (problem text, node text, detail text, fragment integer)
LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'geoshard_check_table';
COMMENT ON FUNCTION geoshard.check_table IS
    'Finds where what the nodes hold of a table differs from the catalog';

