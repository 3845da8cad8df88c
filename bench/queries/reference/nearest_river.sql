-- The nearest river to each city: a nearest-neighbour join.
SELECT count(*), round(sum(n.distance)::numeric, 3) FROM cities c,
LATERAL (SELECT r.geom <-> c.geom AS distance FROM rivers r ORDER BY 1 LIMIT 1) n;

-- SedonaDB:
SELECT count(*), round(sum(ST_Distance(c.geom, r.geom)), 3)
FROM cities c JOIN rivers r ON ST_KNN(c.geom, r.geom, 1, false);

-- DuckDB: it has no nearest-neighbour join, so the search widens for the cities that are left
WITH near AS MATERIALIZED (
  SELECT c.id, min(ST_Distance(c.geom, r.geom)) AS distance
  FROM cities c JOIN rivers r ON ST_DWithin(c.geom, r.geom, 0.25) GROUP BY c.id),
rest AS MATERIALIZED (FROM cities ANTI JOIN near USING (id)),
further AS MATERIALIZED (
  SELECT c.id, min(ST_Distance(c.geom, r.geom)) AS distance
  FROM rest c JOIN rivers r ON ST_DWithin(c.geom, r.geom, 1) GROUP BY c.id),
remote AS MATERIALIZED (FROM rest ANTI JOIN further USING (id)),
far AS MATERIALIZED (
  SELECT c.id, min(ST_Distance(c.geom, r.geom)) AS distance
  FROM remote c JOIN rivers r ON ST_DWithin(c.geom, r.geom, 8) GROUP BY c.id),
isles AS MATERIALIZED (FROM remote ANTI JOIN far USING (id)),
overseas AS MATERIALIZED (
  SELECT c.id, min(ST_Distance(c.geom, r.geom)) AS distance
  FROM isles c JOIN rivers r ON ST_DWithin(c.geom, r.geom, 30) GROUP BY c.id),
furthest AS (
  SELECT c.id, min(ST_Distance(c.geom, r.geom)) AS distance
  FROM (FROM isles ANTI JOIN overseas USING (id)) c JOIN rivers r ON ST_DWithin(c.geom, r.geom, 100)
  GROUP BY c.id)
SELECT count(*), round(sum(distance), 3)
FROM (FROM near UNION ALL FROM further UNION ALL FROM far UNION ALL FROM overseas UNION ALL FROM furthest);
