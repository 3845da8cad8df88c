-- The pairs of buildings that overlap most, by intersection over union.
SELECT *, CASE WHEN one_area + other_area = shared THEN 1 ELSE shared / (one_area + other_area - shared) END AS likeness
FROM (SELECT a.b_buildingkey AS one, b.b_buildingkey AS other,
             ST_Area(a.b_boundary) AS one_area, ST_Area(b.b_boundary) AS other_area,
             ST_Area(ST_Intersection(a.b_boundary, b.b_boundary)) AS shared
      FROM building a JOIN building b
        ON a.b_buildingkey < b.b_buildingkey AND ST_Intersects(a.b_boundary, b.b_boundary)) pairs
ORDER BY likeness DESC, one, other LIMIT 100;
