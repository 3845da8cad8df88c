\echo Use "CREATE EXTENSION geoshard CASCADE" to load this file. \quit

CREATE SCHEMA geoshard;
COMMENT ON SCHEMA geoshard IS 'The public interface of geoshard';
GRANT USAGE ON SCHEMA geoshard TO PUBLIC;

CREATE SCHEMA geoshard_internal;
COMMENT ON SCHEMA geoshard_internal IS 'The catalog of geoshard, which may change in any release';

