CREATE TABLE geoshard_internal.node (
    node_id integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    name    text NOT NULL UNIQUE
);

CREATE SEQUENCE geoshard_internal.layout_version;
CREATE SEQUENCE geoshard_internal.storage;

CREATE TABLE geoshard_internal.distributed_table (
    table_id      integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    shell         regclass NOT NULL UNIQUE,
    is_replicated boolean NOT NULL,
    geom_attnum   smallint,  -- a replicated table need not have a geometry
    -- Backends cache a table's fragments, so every change to those takes a new version.
    version       bigint NOT NULL DEFAULT nextval('geoshard_internal.layout_version')
);

-- The global index.
CREATE TABLE geoshard_internal.fragment (
    table_id integer REFERENCES geoshard_internal.distributed_table ON DELETE CASCADE,
    fragment integer,
    node_id  integer REFERENCES geoshard_internal.node,  -- NULL: on every node
    storage  bigint NOT NULL,
    rows     bigint NOT NULL,
    bytes    bigint NOT NULL,
    load     double precision NOT NULL,
    cover    bytea NOT NULL,
    PRIMARY KEY (table_id, fragment)
);

-- What writers have added to covers. They only insert here, so they never wait for each other.
CREATE TABLE geoshard_internal.cover_growth (
    table_id integer NOT NULL,
    fragment integer NOT NULL,
    cover    bytea NOT NULL
);
CREATE INDEX cover_growth_table_idx ON geoshard_internal.cover_growth (table_id);

