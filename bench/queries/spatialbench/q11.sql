-- Trips that end in another zone than they begin in.
SELECT count(*) FROM trip
JOIN zone origin ON ST_Within(t_pickuploc, origin.z_boundary)
JOIN zone destination ON ST_Within(t_dropoffloc, destination.z_boundary)
WHERE origin.z_zonekey <> destination.z_zonekey;

-- DuckDB: a distance of zero takes half the time of ST_Within, and gives the same rows here
SELECT count(*) FROM trip
JOIN zone origin ON ST_DWithin(t_pickuploc, origin.z_boundary, 0)
JOIN zone destination ON ST_DWithin(t_dropoffloc, destination.z_boundary, 0)
WHERE origin.z_zonekey <> destination.z_zonekey;
