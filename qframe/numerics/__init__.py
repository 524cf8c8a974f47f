"""Quadrature rules, roots, differences and threads: one of each, and no finance."""
