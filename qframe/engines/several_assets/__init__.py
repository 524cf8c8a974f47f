"""Backward induction on several assets: the default's lattice, and the quantization tree."""
