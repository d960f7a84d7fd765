"""Keep the C heap from handing its pages back after every block."""

from functools import cache

KEPT_BYTES = 24 << 20


@cache
def keep_freed_memory() -> None:
    """glibc keeps freed arrays up to the size of the largest that it has unmapped. This saves page faults."""
    bytes(KEPT_BYTES)
