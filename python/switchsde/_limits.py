"""Sizes past which a request is refused. `docs/limits.md` lists them."""

MAX_MODES = 64
MAX_DIMENSIONS = 32
MAX_CHANNELS = 1024
MAX_SAMPLES = 10**11
MAX_SIMULATED_VALUES = 5 * 10**8
MAX_SWITCHES = 5 * 10**7
MAX_EULER_STEPS = 10**8
MAX_TEXT_BYTES = 2 * 10**9
MAX_GRID_BYTES = 4 * 10**9
