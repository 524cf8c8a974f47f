"""Sensitivities of prices."""
