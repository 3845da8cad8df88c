-- Points in a few very large polygons, grouped.
-- PostGIS is fastest without the GiST index of: countries
SELECT c.name, count(*) FROM countries c JOIN pings p ON ST_Intersects(c.geom, p.geom)
GROUP BY c.name ORDER BY 2 DESC, 1 LIMIT 5;
