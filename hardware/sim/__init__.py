"""Simulated FM broadcasts and dongles. Nothing here comes off the air."""
