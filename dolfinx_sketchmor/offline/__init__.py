"""Training: the sketch of a model, greedy, POD, dual problems and certification."""
