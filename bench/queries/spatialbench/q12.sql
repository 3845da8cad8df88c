-- The loneliest pickups, by the mean distance of their five nearest buildings.
SELECT t_tripkey, avg(away) AS loneliness
FROM trip, LATERAL (SELECT t_pickuploc <-> b_boundary AS away FROM building ORDER BY 1 LIMIT 5) nearest
GROUP BY t_tripkey ORDER BY loneliness DESC, t_tripkey LIMIT 100;

-- SedonaDB:
SELECT t_tripkey, avg(ST_Distance(t_pickuploc, b_boundary)) AS loneliness
FROM trip JOIN building ON ST_KNN(t_pickuploc, b_boundary, 5, false)
GROUP BY t_tripkey ORDER BY loneliness DESC, t_tripkey LIMIT 100;

-- DuckDB cannot run it: it has no nearest-neighbour join, and would sort 120 billion pairs
