"""Recordings in files: one module for each format, and `opening` to choose among them."""
