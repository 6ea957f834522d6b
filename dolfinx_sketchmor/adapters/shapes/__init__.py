"""A mesh that moves with the parameters."""
