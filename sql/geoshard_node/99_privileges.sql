-- The schema is closed too, but pg_read_all_data and pg_write_all_data open every schema.
REVOKE ALL ON ALL FUNCTIONS IN SCHEMA geoshard_node FROM PUBLIC;
