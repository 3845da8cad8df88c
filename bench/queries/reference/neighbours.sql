-- Points against points, with cheap refinement.
-- PostGIS is fastest without the GiST index of: cities
SELECT count(*), sum(c.id # p.id) FROM cities c JOIN pings p ON ST_DWithin(c.geom, p.geom, 0.02);
