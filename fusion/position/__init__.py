"""Observations to a fix. Knows no sample."""
