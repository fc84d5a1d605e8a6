"""Default settings. This module imports nothing, so that `latgen --help` can show them quickly."""

BEAM = 14.0
MAX_ACTIVE = 3000
LATTICE_BEAM = 7.0
