-- The nodes of the cluster, this one included.
CREATE TABLE geoshard_node.member (
    node_id    integer PRIMARY KEY,
    name       text NOT NULL UNIQUE,
    is_self    boolean NOT NULL,
    cluster_id uuid NOT NULL
);
CREATE UNIQUE INDEX member_self_key ON geoshard_node.member (is_self) WHERE is_self;

-- This node's copy of the global index.
CREATE TABLE geoshard_node.global_index (
    table_id integer,
    fragment integer,
    node_id  integer,  -- NULL: on every node
    storage  bigint NOT NULL,
    rows     bigint NOT NULL,
    bytes    bigint NOT NULL,
    load     double precision NOT NULL,
    cover    bytea NOT NULL,
    PRIMARY KEY (table_id, fragment)
);

