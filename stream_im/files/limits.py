"""The limits on input files. Each lies far above real use, and is checked before the memory is spent."""

BYTES_MAX = (
    4 << 30
)  # of one input, unpacked: some 300 million edges. Parquet and .npy files have ROWS_MAX and CLICKS_MAX
EXPANSION_MAX = 200  # unpacked over packed size; edge lists shrink about 4 times, JSON logs about 20
EXPANSION_FREE_BYTES = 64 << 20  # a smaller archive may expand by any factor
FILES_MAX = 100_000  # in a folder or an archive
ARCHIVE_DEPTH_MAX = 3  # as in a folder's zip of gzip files
LINE_BYTES_MAX = 1 << 20  # of a table's line; JSON and XML documents may be one long line
COLUMNS_MAX = 16_384  # as in a spreadsheet
ROWS_MAX = 400_000_000  # of a Parquet file
CLICKS_MAX = 1_000_000_000  # nodes × items, at 4 bytes each
