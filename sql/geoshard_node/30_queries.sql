-- The planner replaces the first four by plans; see node_functions/query/README.md.

CREATE FUNCTION geoshard_node.pack(query record, view bytea, plan_once boolean DEFAULT false)
    RETURNS bytea
    LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'geoshard_node_pack';

CREATE FUNCTION geoshard_node.share(request bytea, input integer) RETURNS SETOF record
    LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'geoshard_node_share';

CREATE FUNCTION geoshard_node.expected_rows(internal) RETURNS internal
    LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'geoshard_node_expected_rows';

CREATE FUNCTION geoshard_node.get_remote_fragment(
    node text, storage bigint[], conditions text[], columns text, outputs text, filter text,
    view bytea, expected_rows double precision
) RETURNS SETOF record
    LANGUAGE c STABLE PARALLEL RESTRICTED SUPPORT geoshard_node.expected_rows
    AS 'MODULE_PATHNAME', 'geoshard_node_get_remote_fragment';

CREATE FUNCTION geoshard_node.stashed(stash bigint, expected_rows double precision)
    RETURNS SETOF record
    LANGUAGE c STABLE PARALLEL RESTRICTED SUPPORT geoshard_node.expected_rows
    AS 'MODULE_PATHNAME', 'geoshard_node_stashed';

CREATE FUNCTION geoshard_node.stash(stash bigint, batch bytea) RETURNS void
    LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'geoshard_node_stash';

CREATE FUNCTION geoshard_node.meets_selectivity(internal) RETURNS internal
    LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'geoshard_node_meets_selectivity';

CREATE FUNCTION geoshard_node.meets(shape geometry, region bytea) RETURNS boolean
    LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE COST 2 SUPPORT geoshard_node.meets_selectivity
    AS 'MODULE_PATHNAME', 'geoshard_node_meets';

CREATE FUNCTION geoshard_node.meets(shape geography, region bytea) RETURNS boolean
    LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE COST 2 SUPPORT geoshard_node.meets_selectivity
    AS 'MODULE_PATHNAME', 'geoshard_node_meets';

CREATE FUNCTION geoshard_node.from_stored(stored bytea, type geometry) RETURNS geometry
    LANGUAGE c IMMUTABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'geoshard_node_from_stored';

CREATE FUNCTION geoshard_node.from_stored(stored bytea, type geography) RETURNS geography
    LANGUAGE c IMMUTABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'geoshard_node_from_stored';

CREATE FUNCTION geoshard_node.row_ctid(row_id bigint) RETURNS tid
    LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'geoshard_node_row_ctid';

CREATE FUNCTION geoshard_node.is_sampled(row_id bigint, percent real, seed double precision)
    RETURNS boolean
    LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'geoshard_node_is_sampled';

