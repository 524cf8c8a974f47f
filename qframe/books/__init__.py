"""Books of trades: sorts their rows into batches, and prices those."""
