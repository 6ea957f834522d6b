"""The coefficients θ(μ) as expression graphs, which NumPy evaluates."""
