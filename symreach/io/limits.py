"""How much a file may hold."""

MOST_BYTES = 2**30  # unpacked
MOST_TEXT_BYTES = 2**27  # of a .json file
MOST_SIDE = 20_000_000  # rows or columns of one matrix
