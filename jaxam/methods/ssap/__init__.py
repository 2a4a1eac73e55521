"""Stratified state aggregation: Barraquand and Martineau (1995)."""
