"""The irregular grid: Berridge and Schumacher (2007)."""
