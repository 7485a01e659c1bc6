"""Markov kernels for batches of independent chains. They know nothing but a target density."""
