"""Nodes that stand still, placed all at once."""
