-- The buildings with the most pickups within about 500 m.
-- PostGIS is fastest without the GiST index of: building
SELECT b_buildingkey, b_name, count(*) AS trips
FROM trip JOIN building ON ST_DWithin(t_pickuploc, b_boundary, 0.0045)
GROUP BY b_buildingkey, b_name ORDER BY trips DESC, b_buildingkey LIMIT 100;
