"""Reads and writes tables: books, price histories, option chains and results."""
