"""SedonaDB and DuckDB, which run in a virtual environment of their own."""
