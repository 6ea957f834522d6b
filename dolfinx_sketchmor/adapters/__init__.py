"""UFL and DOLFINx in, an affine system and the factor Q out."""

from .internals import require_supported_version

require_supported_version()  # Before the other modules fail on a name that it lacks.
