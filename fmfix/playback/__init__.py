"""Recordings or a log into the engine, and why two recordings do not match."""
