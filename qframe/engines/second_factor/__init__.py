"""Finite differences for one price with a second factor, such as a stochastic variance."""
