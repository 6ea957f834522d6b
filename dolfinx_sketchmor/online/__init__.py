"""The reduced model: parameters, coefficients, projections and its file. NumPy and SciPy only."""
