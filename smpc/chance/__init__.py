"""The general chance-constrained program. Knows nothing of control."""
