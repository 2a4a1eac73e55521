"""Ways to estimate the continuation value. No method imports another."""
