"""The general chance-constrained program, in rows and noise. It knows no plant or controller."""
