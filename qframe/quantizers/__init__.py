"""Optimal grids: building, caching and storing them."""
