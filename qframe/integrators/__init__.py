"""Deterministic methods."""
