-- Lines against very large polygons.
-- PostGIS is fastest without the GiST index of: countries
SELECT count(*), sum(c.id # r.id) FROM countries c JOIN rivers r ON ST_Intersects(c.geom, r.geom);
