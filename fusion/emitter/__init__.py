"""Locate a transmitter whose place is unknown, from the ranges that a drive gives of it."""
