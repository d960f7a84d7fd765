"""From the blocks of two receivers to a position."""
