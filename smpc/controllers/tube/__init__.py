"""The tube: a nominal plan without noise, within tightened constraints.

The input is ``u = v − K (x − z)``, for a nominal state z and input v. The error ``x − z`` then does
not depend on the optimiser, so its variance is known for the whole run, and gives the constraint
tightening. A terminal set gives recursive feasibility. docs/guarantees.md has the proof.
"""
