"""The reduced model and its file. From here down, only NumPy and SciPy are needed."""
