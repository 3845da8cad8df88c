-- Cities with a river within 10 km: a semi-join on geography.
SELECT count(*), sum(c.id) FROM cities c
WHERE EXISTS (SELECT FROM rivers r WHERE ST_DWithin(c.geom::geography, r.geom::geography, 10000));

-- SedonaDB: its geography is a sphere, not the spheroid
CREATE TABLE towns AS SELECT id, ST_ToGeography(geom) AS place FROM cities;
CREATE TABLE waters AS SELECT ST_ToGeography(geom) AS place FROM rivers;
SELECT count(*), sum(c.id) FROM towns c LEFT SEMI JOIN waters r ON ST_DWithin(c.place, r.place, 10000);

-- DuckDB cannot run it: it measures on the globe only between points
