-- Our own tables and views hold shapes in these types, so that clients do not list them as layers.
-- geometry_columns ignores a domain; QGIS looks through one, but not through two.
CREATE DOMAIN geoshard_internal.wrapped_geometry AS geometry;
CREATE DOMAIN geoshard_internal.unlisted_geometry AS geoshard_internal.wrapped_geometry;
CREATE DOMAIN geoshard_internal.wrapped_geography AS geography;
CREATE DOMAIN geoshard_internal.unlisted_geography AS geoshard_internal.wrapped_geography;

-- One row. A node remembers it, so that it cannot join two clusters.
CREATE TABLE geoshard_internal.cluster (cluster_id uuid NOT NULL);
INSERT INTO geoshard_internal.cluster VALUES (gen_random_uuid());

CREATE TABLE geoshard_internal.node (
    node_id integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    name    text NOT NULL UNIQUE
);

CREATE SEQUENCE geoshard_internal.layout_version;
CREATE SEQUENCE geoshard_internal.storage;
CREATE SEQUENCE geoshard_internal.colocation AS integer;

CREATE TABLE geoshard_internal.distributed_table (
    table_id      integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    shell         regclass NOT NULL UNIQUE,
    is_replicated boolean NOT NULL,
    geom_attnum   smallint,  -- a replicated table need not have a geometry
    directory     regclass,  -- set before the transaction that adds the row ends
    method        text NOT NULL CHECK (method IN ('hilbert', 'scanline', 'function')),
    key_function  regprocedure CHECK ((key_function IS NOT NULL) = (method = 'function')),
    key_space     bytea NOT NULL,
    has_extent    boolean NOT NULL,  -- the user chose the domain of the key space
    weight        text NOT NULL,
    boundary      text NOT NULL CHECK (boundary IN ('home', 'clone')),
    fill_factor   integer,   -- NULL: the shell's
    initial_rows  bigint NOT NULL,  -- when it was distributed
    truncations   bigint NOT NULL DEFAULT 0,
    -- Tables that share this have the same keys, and the same ranges on the same nodes.
    colocation    integer NOT NULL,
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
    -- Its range of positions runs from here to the start of the next.
    start_key    bigint NOT NULL,
    start_row_id bigint NOT NULL,
    loose_since  timestamptz,  -- rows have gone, so the cover may be larger than it need be
    -- The statements that have added, removed or changed a shape, and about when the last did.
    edits     bigint NOT NULL DEFAULT 0,
    edited_at timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (table_id, fragment)
);

-- What writers have added to covers. They only insert here, so they never wait for each other.
CREATE TABLE geoshard_internal.cover_growth (
    table_id integer NOT NULL,
    fragment integer NOT NULL,
    cover    bytea NOT NULL
);
CREATE INDEX cover_growth_table_idx ON geoshard_internal.cover_growth (table_id);

-- The same for the fragments' sizes and edits. Maintenance folds both into the global index.
CREATE TABLE geoshard_internal.size_change (
    table_id integer NOT NULL,
    fragment integer NOT NULL,
    rows     bigint NOT NULL,
    bytes    bigint NOT NULL,
    edits    bigint NOT NULL
);
CREATE INDEX size_change_table_idx ON geoshard_internal.size_change (table_id);

CREATE VIEW geoshard_internal.fragment_size AS
SELECT table_id, fragment, sum(rows)::bigint AS rows, sum(bytes)::bigint AS bytes
FROM (SELECT table_id, fragment, rows, bytes FROM geoshard_internal.fragment
      UNION ALL
      SELECT table_id, fragment, rows, bytes FROM geoshard_internal.size_change) parts
GROUP BY table_id, fragment;

