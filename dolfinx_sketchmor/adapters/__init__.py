"""UFL and DOLFINx in, an affine system and the factor Q out."""
