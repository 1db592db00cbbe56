"""Sizes past which input is refused before anything is allocated for it."""

MAX_NODES = 1_000_000
MAX_LINKS = 50_000_000
MAX_DIMENSION = 100_000_000
MAX_COLUMNS = 200_000  # of a table
MAX_CLASSES = 1_000
MAX_FILE_BYTES = 16 * 2**30  # of a data file, after decompression
