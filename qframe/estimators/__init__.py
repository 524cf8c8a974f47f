"""Sampling methods, and their control variates."""
