-- Trips from near a box around Sedona, month by month.
-- DuckDB is fastest with an R-tree index on: trip
SELECT date_trunc('month', t_pickuptime) AS period, count(t_tripkey), avg(t_distance),
       avg(t_dropofftime - t_pickuptime), avg(t_fare)
FROM trip
WHERE ST_DWithin(t_pickuploc, ST_GeomFromText(
  'POLYGON((-111.906 34.7347, -111.616 34.7347, -111.616 35.0047, -111.906 35.0047, -111.906 34.7347))'), 0.045)
GROUP BY period ORDER BY period;
