"""Benchmarks against plain PostGIS. README.md describes the method."""
