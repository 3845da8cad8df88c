-- Which rivers meet which borders: lines against lines.
-- PostGIS is fastest without the GiST index of: borders
SELECT count(*), sum(r.id # b.id) FROM rivers r JOIN borders b ON ST_Intersects(r.geom, b.geom);
