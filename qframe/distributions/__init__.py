"""Laws of scalars and of vectors."""
