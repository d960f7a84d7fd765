"""The check words of RDS (IEC 62106), which the simulator sends and the receiver checks.

A group has four blocks. Each is a word of 16 bits and a check word of 10, to which its place adds an offset.
"""

BIT_RATE_HZ = 1187.5  # the subcarrier's frequency over 48
SUBCARRIER_HZ = 57e3
WORD_BITS, CHECK_BITS = 16, 10
BLOCK_BITS = WORD_BITS + CHECK_BITS
GROUP_BITS = 4 * BLOCK_BITS
POLYNOMIAL = 0x5B9  # x^10 + x^8 + x^7 + x^5 + x^4 + x^3 + 1
OFFSETS = (0x0FC, 0x198, 0x168, 0x1B4)  # of blocks A, B, C and D
OFFSET_C_PRIME = 0x350  # of a block C that repeats the PI code


def check_word(word: int) -> int:
    """Before its offset is added."""
    remainder = word << CHECK_BITS
    for bit in range(BLOCK_BITS - 1, CHECK_BITS - 1, -1):
        if remainder >> bit & 1:
            remainder ^= POLYNOMIAL << (bit - CHECK_BITS)
    return remainder
