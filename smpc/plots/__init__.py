"""Plots of plans, runs and sweeps. Each takes and returns matplotlib axes."""
