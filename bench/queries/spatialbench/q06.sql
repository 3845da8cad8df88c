-- Trips from each zone that meets a box around Sedona.
-- DuckDB is fastest with an R-tree index on: trip, zone
SELECT z_zonekey, z_name, count(t_tripkey) AS trips, avg(t_distance), avg(t_dropofftime - t_pickuptime)
FROM trip JOIN zone ON ST_Within(t_pickuploc, z_boundary)
WHERE ST_Intersects(z_boundary, ST_GeomFromText(
  'POLYGON((-112.211 34.4197, -111.311 34.4197, -111.311 35.3197, -112.211 35.3197, -112.211 34.4197))'))
GROUP BY z_zonekey, z_name ORDER BY trips DESC, z_zonekey;
