"""Books of trades: read, price in batches, write."""
