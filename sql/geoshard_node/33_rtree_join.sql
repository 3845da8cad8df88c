-- See proxy/rtree_join/README.md.

-- Volatile, so that the planner does not run it, outside the view.
CREATE FUNCTION geoshard_node.estimate_candidates(request bytea) RETURNS bytea
    LANGUAGE c VOLATILE STRICT AS 'MODULE_PATHNAME', 'geoshard_node_estimate_candidates';

CREATE FUNCTION geoshard_node.find_candidates(request bytea, worker integer) RETURNS SETOF bytea
    LANGUAGE c STABLE STRICT ROWS 10 AS 'MODULE_PATHNAME', 'geoshard_node_find_candidates';

CREATE FUNCTION geoshard_node.is_assigned(stash bigint, anchor bigint, partner bigint)
    RETURNS boolean
    LANGUAGE c STABLE STRICT PARALLEL RESTRICTED AS 'MODULE_PATHNAME', 'geoshard_node_is_assigned';

CREATE FUNCTION geoshard_node.listed_selectivity(internal) RETURNS internal
    LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'geoshard_node_listed_selectivity';

CREATE FUNCTION geoshard_node.is_listed(row_id bigint, list bytea, selectivity double precision)
    RETURNS boolean
    LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE SUPPORT geoshard_node.listed_selectivity
    AS 'MODULE_PATHNAME', 'geoshard_node_is_listed';

