\echo Use "CREATE EXTENSION geoshard_node CASCADE" to load this file. \quit

-- Neither schema is open to PUBLIC: only the role that the proxy connects as may use them.
CREATE SCHEMA geoshard_node;
COMMENT ON SCHEMA geoshard_node IS 'What the proxy and the other nodes call on this node';

CREATE SCHEMA geoshard_data;
COMMENT ON SCHEMA geoshard_data IS 'The fragments that this node holds';

