"""Solvers. They propose points; `smpc.chance.candidate` decides whether to believe them."""
