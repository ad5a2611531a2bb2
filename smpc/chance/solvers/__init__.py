"""Solvers. They propose points; `smpc.chance.outcome` decides whether to believe them."""
