"""One reader for books, price histories and option chains."""
