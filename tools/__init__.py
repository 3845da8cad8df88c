"""Tools for developing and trying geoshard."""
