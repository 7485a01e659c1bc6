"""Nonlinear mixed effects: a function of the user's, whose parameters vary between subjects."""
