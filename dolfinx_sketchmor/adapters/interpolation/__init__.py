"""Affine terms for the factors that are not separable."""
