"""Products. Each states its problem, and does no numerics."""
