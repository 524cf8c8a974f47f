"""Backward induction: the problem, and the engines that solve it."""
