"""UFL algebra: an integrand as a sum of products θ(μ) g(x)."""
