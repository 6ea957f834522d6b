"""Time stepping, read from the forms of one step."""
