"""Takes a trade or an expectation to a method: splits a batch, conditions, chooses the default."""
