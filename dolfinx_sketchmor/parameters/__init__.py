"""What users pass: parameters by name or in tables, their ranges, and plain options."""
