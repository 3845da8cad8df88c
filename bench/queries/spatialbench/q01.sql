-- The hundred pickups nearest to Sedona, within about 50 km.
-- DuckDB is fastest with an R-tree index on: trip
SELECT t_tripkey, ST_X(t_pickuploc), ST_Y(t_pickuploc), t_pickuptime,
       ST_Distance(t_pickuploc, ST_GeomFromText('POINT(-111.761 34.8697)')) AS away
FROM trip WHERE ST_DWithin(t_pickuploc, ST_GeomFromText('POINT(-111.761 34.8697)'), 0.45)
ORDER BY away, t_tripkey LIMIT 100;
