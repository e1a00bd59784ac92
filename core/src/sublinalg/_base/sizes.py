"""How many entries are worked on at a time."""

CACHED_ENTRIES = 2**16  # 512 KiB of doubles, which stay in a core's own cache
TILE_ENTRIES = 2**18  # with its temporaries, a tile stays in the shared cache
THREAD_ENTRIES = 2**20  # about a millisecond of work, which repays waking a thread
BLOCK_ENTRIES = 2**22  # 32 MiB of doubles: little memory, yet a call's overhead vanishes
THINNEST_BLOCK = 16  # rows or columns; with fewer, the call is most of the work
LARGEST_BAND = 2**24  # 128 MiB of doubles: the most that one row of chunks may take at once
