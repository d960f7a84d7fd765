"""The reference's signal in about a sixth of its bits, for cars and for an archive."""
