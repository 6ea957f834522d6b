"""The full problem as affine sums, its inner product, and the embedding Θ of its space."""
