-- Points in many small polygons.
-- PostGIS is fastest without the GiST index of: zones
SELECT count(*), sum(z.id # p.id) FROM zones z JOIN pings p ON ST_Contains(z.geom, p.geom);
