"""Stochastic approximation EM: the loop, its step sizes and its truncation."""
