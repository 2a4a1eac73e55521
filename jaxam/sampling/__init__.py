"""Standard normal draws, in blocks."""
