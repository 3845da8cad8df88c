-- Its servers are the nodes.
CREATE FOREIGN DATA WRAPPER geoshard;

CREATE FUNCTION geoshard.add_node(name text, conninfo text) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'geoshard_add_node';
COMMENT ON FUNCTION geoshard.add_node IS 'Checks a server and makes it a node of this cluster';

CREATE FUNCTION geoshard.update_node(name text, conninfo text) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'geoshard_update_node';
COMMENT ON FUNCTION geoshard.update_node IS 'Gives a node a new address or new credentials';

CREATE FUNCTION geoshard.remove_node(name text) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'geoshard_remove_node';
COMMENT ON FUNCTION geoshard.remove_node IS 'Removes a node that holds no fragments';

CREATE VIEW geoshard.nodes AS
SELECT n.name, address.*
FROM geoshard_internal.node n
LEFT JOIN pg_foreign_server s ON s.srvname = 'geoshard node ' || n.name
CROSS JOIN LATERAL (
    SELECT coalesce(min(option_value) FILTER (WHERE option_name = 'host'),
                    min(option_value) FILTER (WHERE option_name = 'hostaddr')) AS host,
           min(option_value) FILTER (WHERE option_name = 'port') AS port,
           min(option_value) FILTER (WHERE option_name = 'dbname') AS dbname
    FROM pg_options_to_table(s.srvoptions)) address
ORDER BY n.node_id;
COMMENT ON VIEW geoshard.nodes IS 'The nodes of this cluster';
GRANT SELECT ON geoshard.nodes TO PUBLIC;

