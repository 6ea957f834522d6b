"""Training on trajectories."""
