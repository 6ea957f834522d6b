"""Functions whose values hold parameters: materials by tag, and interpolants of formulas."""
