"""The reduced model of a nonlinear problem, with or without time steps."""
