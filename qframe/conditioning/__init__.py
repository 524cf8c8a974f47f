"""Payoffs that know how to make their own expectation easier, by conditioning."""
