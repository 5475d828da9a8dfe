"""Limits on input, set above what users bring and checked before memory is taken."""

MAX_DIMENSIONS = 1024
MAX_STATES = 256
MAX_RASTER_UNITS = 4096
MAX_FOLDS = 20
LONGEST_WINDOW = 2**19
MAX_SEED = 2**63 - 1
MAX_CONFIG_BYTES = 4 * 2**20
MAX_CONFIG_DEPTH = 16
MAX_CONFIG_VALUES = 500_000
MAX_TRIALS = 100_000
MAX_FIELD_BYTES = 2**31

# Grids and particles.
MAX_FRAME_VALUES = 2**23
MAX_CHANNELS = 16
MAX_SPECIES = 4
# A local field holds about 50 features for each site, in several frames at once.
MAX_UNITS = 2**20
MAX_COMPONENT_VALUES = 2**27

# Data files.
MAX_COLUMNS = 16_384
MAX_ARRAYS = 1_000_000
MAX_TRACKS = 20_000_000
MAX_FRAMES = 10**12
MAX_DATA_NESTING = 32
MAX_LOADED_BYTES = 8 * 2**30
MAX_HDF5_CHUNK_BYTES = 2**29
# A file may unpack to this many times its size, or to FREE_UNPACKED_BYTES if that is more.
MAX_EXPANSION = 100
FREE_UNPACKED_BYTES = 64 * 2**20
