"""Measured ranges made fit to solve: repeats, rounds, walls, and an offset and a scale."""
