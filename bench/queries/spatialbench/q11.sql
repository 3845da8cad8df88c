-- Trips that end in another zone than they begin in.
SELECT count(*) FROM trip
JOIN zone origin ON ST_Within(t_pickuploc, origin.z_boundary)
JOIN zone destination ON ST_Within(t_dropoffloc, destination.z_boundary)
WHERE origin.z_zonekey <> destination.z_zonekey;
