"""Ranks that keep in step, halos, and PETSc objects as arrays."""
