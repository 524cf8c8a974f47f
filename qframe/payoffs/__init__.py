"""Payoffs, and what they declare of their shape."""
