-- The trips whose reported distance is furthest above the straight line.
SELECT t_tripkey, t_distance, straight, t_distance / nullif(straight, 0) AS detour
FROM (SELECT t_tripkey, t_distance, ST_Length(ST_MakeLine(t_pickuploc, t_dropoffloc)) / 0.000009 AS straight
      FROM trip) measured
ORDER BY detour DESC NULLS LAST, t_distance DESC, t_tripkey LIMIT 100;
