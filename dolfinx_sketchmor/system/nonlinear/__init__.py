"""The full nonlinear problem: its integrals point by point, and the way to a solution."""
