"""Nodes that move, followed through time."""
