"""Training for a nonlinear problem: a basis, and an empirical quadrature for it."""
