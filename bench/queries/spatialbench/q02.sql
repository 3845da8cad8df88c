-- Pickups in one county, which is found by its name.
-- DuckDB is fastest with an R-tree index on: trip
SELECT count(*) FROM trip
WHERE ST_Intersects(t_pickuploc, (SELECT z_boundary FROM zone WHERE z_name = 'Coconino County' LIMIT 1));
