"""Errors, field checks, batches and small numerical tools that every layer uses."""
