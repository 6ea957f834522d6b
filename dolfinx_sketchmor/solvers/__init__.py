"""Linear solvers and multigrids. They know matrices, and nothing of parameters."""
