"""How the market moves: one file per model."""
