"""Blocks to observations. Knows no position, only the delays that it is told to expect."""
