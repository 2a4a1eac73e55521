"""Pytrees, input checks, numerical helpers and devices: nothing here knows about options."""
