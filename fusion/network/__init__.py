"""Locate the nodes of a sensor network from the ranges between them."""
