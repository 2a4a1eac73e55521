"""The default method: a fitted value, and the bounds that it gives."""
