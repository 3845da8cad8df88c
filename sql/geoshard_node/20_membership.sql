-- Its servers are the peers.
CREATE FOREIGN DATA WRAPPER geoshard_node;

CREATE FUNCTION geoshard_node.authorize(role regrole) RETURNS void
LANGUAGE plpgsql STRICT SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF NOT has_schema_privilege('geoshard_node', 'USAGE WITH GRANT OPTION') THEN
        RAISE insufficient_privilege USING MESSAGE = 'only a superuser may authorize a role';
    END IF;
    EXECUTE format('GRANT USAGE ON SCHEMA geoshard_node TO %s', role);
    EXECUTE format('GRANT USAGE, CREATE ON SCHEMA geoshard_data TO %s', role);
    EXECUTE format('GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA geoshard_node TO %s',
                   role);
    EXECUTE format('GRANT USAGE ON ALL SEQUENCES IN SCHEMA geoshard_node TO %s', role);
    EXECUTE format('GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA geoshard_node TO %s', role);
END
$$;
COMMENT ON FUNCTION geoshard_node.authorize IS 'Lets the proxy and the peers connect as this role';

-- Tells this database from any other, a replica's too, until the server restarts.
CREATE FUNCTION geoshard_node.instance() RETURNS text
RETURN concat_ws(' ', extract(epoch FROM pg_postmaster_start_time()), current_setting('port'),
                 current_database());

-- Keeps parameters out of the log until the transaction ends.
CREATE FUNCTION geoshard_node.hide_parameters() RETURNS void SECURITY DEFINER
BEGIN ATOMIC
    SELECT set_config('log_parameter_max_length', '0', true),
           set_config('log_parameter_max_length_on_error', '0', true);
END;

CREATE FUNCTION geoshard_node.store_peer(name text, conninfo text) RETURNS void
LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'geoshard_store_peer';

CREATE FUNCTION geoshard_node.drop_peer(name text) RETURNS void
LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'geoshard_drop_peer';

-- The instance() that answers at a peer's address.
CREATE FUNCTION geoshard_node.greet_peer(name text) RETURNS text
LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'geoshard_greet_peer';

