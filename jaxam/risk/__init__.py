"""Greeks, hedging and calibration."""
