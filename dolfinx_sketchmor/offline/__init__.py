"""Training: one file for each algorithm, on any problem that implements `Problem`."""
