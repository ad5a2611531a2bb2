"""Monte Carlo simulation, comparisons and plots."""
