"""Solvers. They propose points; `smpc.chance.search` decides whether to believe them."""
