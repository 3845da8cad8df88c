-- The extension leaves nothing behind when it is dropped, and can be created again.
SELECT extname FROM pg_extension ORDER BY 1;
DROP EXTENSION geoshard;
SELECT nspname FROM pg_namespace WHERE nspname LIKE 'geoshard%';

-- The library stays loaded, and must then keep out of the way.
CREATE TABLE places (id int PRIMARY KEY, geom geometry);
INSERT INTO places VALUES (1, 'POINT(0 0)'), (2, 'POINT(0 1)'), (3, 'POINT(5 5)');
SELECT a.id, b.id FROM places a JOIN places b ON ST_DWithin(a.geom, b.geom, 1) AND a.id < b.id;
DROP TABLE places;

-- CASCADE brings PostGIS with it.
DROP EXTENSION postgis;
CREATE EXTENSION geoshard CASCADE;
SELECT extname FROM pg_extension ORDER BY 1;
