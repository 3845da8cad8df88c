-- The customers whose drop-offs spanned the most ground in one month.
SELECT c_custkey, c_name, date_trunc('month', t_pickuptime) AS period,
       ST_Area(ST_ConvexHull(ST_Collect(t_dropoffloc))) AS roamed, count(*) AS trips
FROM trip JOIN customer ON t_custkey = c_custkey
GROUP BY c_custkey, c_name, period HAVING count(*) > 5
ORDER BY roamed DESC, c_custkey, period LIMIT 100;

-- SedonaDB:
SELECT c_custkey, c_name, date_trunc('month', t_pickuptime) AS period,
       ST_Area(ST_ConvexHull(ST_Collect_Agg(t_dropoffloc))) AS roamed, count(*) AS trips
FROM trip JOIN customer ON t_custkey = c_custkey
GROUP BY c_custkey, c_name, period HAVING count(*) > 5
ORDER BY roamed DESC, c_custkey, period LIMIT 100;

-- DuckDB:
SELECT c_custkey, c_name, date_trunc('month', t_pickuptime) AS period,
       ST_Area(ST_ConvexHull(ST_Collect(list(t_dropoffloc)))) AS roamed, count(*) AS trips
FROM trip JOIN customer ON t_custkey = c_custkey
GROUP BY c_custkey, c_name, period HAVING count(*) > 5
ORDER BY roamed DESC, c_custkey, period LIMIT 100;
