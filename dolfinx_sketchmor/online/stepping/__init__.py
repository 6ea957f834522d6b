"""Reduced models of time stepping."""
