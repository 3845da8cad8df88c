-- Every city and shore within 0.1 degrees of each other: points against lines.
-- PostGIS is fastest without the GiST index of: cities
SELECT count(*), sum(c.id # s.id) FROM cities c JOIN shores s ON ST_DWithin(c.geom, s.geom, 0.1);
