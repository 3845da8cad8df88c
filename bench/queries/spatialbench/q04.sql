-- The zones in which the thousand best-tipped trips began.
SELECT z_zonekey, z_name, count(*) AS trips
FROM zone JOIN (SELECT t_pickuploc FROM trip ORDER BY t_tip DESC, t_tripkey LIMIT 1000) generous
  ON ST_Within(t_pickuploc, z_boundary)
GROUP BY z_zonekey, z_name ORDER BY trips DESC, z_zonekey;
