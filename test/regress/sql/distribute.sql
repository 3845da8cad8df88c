\getenv n1 GEOSHARD_N1
\getenv n2 GEOSHARD_N2
\set SHOW_CONTEXT never
CREATE TABLE places (id int PRIMARY KEY, name text, geom geometry);
INSERT INTO places SELECT i, 'p' || i, ST_Point(i % 4, i / 4) FROM generate_series(0, 15) i;
SELECT geoshard.distribute('places');

-- Nodes.
SELECT geoshard.add_node('n1', 'password=secret oops');
SELECT geoshard.add_node('n1', NULL);
SELECT geoshard.add_node('', :'n1');
BEGIN;
SELECT geoshard.add_node('n1', :'n1');
SELECT geoshard.add_node('twin', :'n1');
ROLLBACK;
SELECT geoshard.add_node('n1', :'n1'), geoshard.add_node('n2', :'n2');
SELECT geoshard.add_node('n1', :'n2');
SELECT geoshard.update_node('n9', :'n1');
SELECT geoshard.remove_node('n9');
SELECT name FROM geoshard.nodes;

-- Arguments.
SELECT geoshard.distribute('missing');
SELECT geoshard.distribute(NULL);
SELECT geoshard.distribute('places', 'missing');
SELECT geoshard.distribute('places', 'name');
SELECT geoshard.distribute('places', fragments => 0);
SELECT geoshard.distribute('places', fill_factor => 101);
SELECT geoshard.distribute('places', weight => 'heavy');
SELECT geoshard.distribute('places', method => 'magic');
SELECT geoshard.distribute('places', method => 'st_npoints');
CREATE FUNCTION shaky(geometry) RETURNS bigint RETURN random() * 9;
SELECT geoshard.distribute('places', method => 'shaky');
SELECT geoshard.distribute('places', boundary => 'fuzzy');
SELECT geoshard.distribute('places', extent => 'POINT(0 0)');
SELECT geoshard.distribute('places', colocate_with => 'places');
SELECT geoshard.distribute('places', colocate_with => 'places', fragments => 2);
SELECT geoshard.undistribute('places');

-- Tables that cannot be shells.
CREATE TABLE plain (id int);
SELECT geoshard.distribute('plain');
CREATE TABLE trips (origin geometry, destination geography);
SELECT geoshard.distribute('trips');
SELECT geoshard.distribute('geometry_columns');
SELECT geoshard.replicate('spatial_ref_sys');
SELECT geoshard.replicate('pg_am');
CREATE TEMPORARY TABLE fleeting (geom geometry);
SELECT geoshard.distribute('fleeting');
CREATE TABLE parted (id int, geom geometry) PARTITION BY LIST (id);
CREATE TABLE part PARTITION OF parted DEFAULT;
SELECT geoshard.distribute('parted');
SELECT geoshard.distribute('part');
CREATE TABLE child () INHERITS (plain);
SELECT geoshard.replicate('plain');
CREATE TABLE plots (geom geometry, EXCLUDE USING gist (geom WITH &&));
SELECT geoshard.distribute('plots');
CREATE TABLE clash (geoshard_row_id int, geom geometry);
SELECT geoshard.distribute('clash');
BEGIN;
CREATE TABLE visits (place int REFERENCES places);
SELECT geoshard.distribute('places');
ROLLBACK;
BEGIN;
SET LOCAL client_min_messages = error;
CREATE PUBLICATION news FOR ALL TABLES;
SELECT geoshard.distribute('places');
ROLLBACK;

-- Moments at which a table cannot change.
BEGIN;
DECLARE reading CURSOR FOR TABLE places;
SELECT geoshard.distribute('places');
ROLLBACK;
BEGIN;
ALTER TABLE places ADD UNIQUE (name) DEFERRABLE INITIALLY DEFERRED;
INSERT INTO places VALUES (99, 'p1');
SELECT geoshard.distribute('places');
ROLLBACK;
BEGIN READ ONLY;
SELECT geoshard.distribute('places');
ROLLBACK;
SELECT count(*) AS distributed_so_far FROM geoshard.tables;

CREATE TYPE mood AS ENUM ('sad');
CREATE TYPE feeling AS (moods mood[]);
CREATE DOMAIN small AS int;
ALTER TABLE places ADD felt feeling, ADD size small;
SELECT geoshard.distribute('places', fragments => 4, weight => 'rows');
SELECT geoshard.replicate('places');
SELECT * FROM geoshard.tables;
SELECT fragment, node, Box2D(extent), rows, bytes, load FROM geoshard.global_index ORDER BY 1;

-- What would make the shell and the nodes disagree.
\set VERBOSITY terse
ALTER TABLE places DROP geom;
ALTER TABLE places ADD EXCLUDE (id WITH =);
CREATE TABLE visits (place int REFERENCES places);
CREATE TABLE towns () INHERITS (places);
SET client_min_messages = error;
CREATE PUBLICATION news FOR TABLE places;
DROP EXTENSION geoshard CASCADE;
DROP EXTENSION postgis CASCADE;
SELECT geoshard.remove_node('n1');

-- What would not.
ALTER TABLE places RENAME TO sites;
ALTER TABLE sites ALTER name SET DEFAULT 'unknown';
ALTER TYPE mood ADD VALUE 'glad';

SELECT * FROM geoshard.advise_fragments('sites', '{40, 280}', '{2, 14}', '{3, 1}', startup_ms => 4);
SELECT * FROM geoshard.advise_fragments('sites', '{40, 280}', '{2}', '{3, 1}');
DROP TABLE sites;
SELECT count(*) FROM geoshard.tables;
