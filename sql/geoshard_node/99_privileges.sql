-- An update script ends with this file too.

-- The schema is closed as well, but pg_read_all_data and pg_write_all_data open every schema.
REVOKE ALL ON ALL FUNCTIONS IN SCHEMA geoshard_node FROM PUBLIC;

-- Roles that were authorized get what is new.
SELECT geoshard_node.authorize(grantee)
FROM pg_namespace, aclexplode(nspacl)
WHERE nspname = 'geoshard_data' AND privilege_type = 'CREATE' AND grantee NOT IN (nspowner, 0);
