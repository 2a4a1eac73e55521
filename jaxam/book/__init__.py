"""Books of trades: reading, batching, writing and reporting."""
