CREATE FUNCTION geoshard_internal.directory_ctid(directory oid, row_ctid tid) RETURNS tid
LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'geoshard_directory_ctid';
COMMENT ON FUNCTION geoshard_internal.directory_ctid IS
    'The directory entry that carries the locks of a row; the planner adds the calls';
GRANT EXECUTE ON FUNCTION geoshard_internal.directory_ctid TO PUBLIC;

CREATE FUNCTION geoshard_internal.recheck_key() RETURNS trigger
LANGUAGE c AS 'MODULE_PATHNAME', 'geoshard_recheck_key';

