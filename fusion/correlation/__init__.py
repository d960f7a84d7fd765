"""Blocks in, channel measurements out. This stage knows samples, and no metres."""
