"""Flags that several commands share, each group beside the code that reads it."""
