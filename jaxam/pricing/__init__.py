"""`price` and `fit`."""
