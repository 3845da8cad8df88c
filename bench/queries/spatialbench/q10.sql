-- The zones whose trips last longest, of all zones.
SELECT z_zonekey, z_name, avg(t_dropofftime - t_pickuptime) AS lasting, avg(t_distance), count(t_tripkey)
FROM zone LEFT JOIN trip ON ST_Within(t_pickuploc, z_boundary)
GROUP BY z_zonekey, z_name ORDER BY lasting DESC NULLS LAST, z_zonekey LIMIT 100;
