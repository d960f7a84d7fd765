"""Whether a GPS agrees with the FM fix, which of the two is wrong, and which one leads."""
