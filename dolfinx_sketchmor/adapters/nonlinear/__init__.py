"""Reads a nonlinear residual: as formulas at quadrature points, and untouched for SNES."""
