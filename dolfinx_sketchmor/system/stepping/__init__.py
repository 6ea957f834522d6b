"""The full problem with time steps."""
