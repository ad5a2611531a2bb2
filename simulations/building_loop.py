"""Heat an office for two days under a receding horizon, by the paper's method and by Boole's.

The paper's method cannot fit a whole day's noise into the comfort band, so it plans six hours.
"""

from matplotlib.figure import Figure

import smpc
from simulations._report import options, save

chosen = options(__doc__, runs=50)
office = smpc.examples.building(horizon=6)
comparison = smpc.compare(
    office.problem, office.x0, methods=["spectral", "boole"], controllers="receding",
    runs=chosen.runs, steps=48, seed=0, **office.conditions(48),
)  # fmt: skip
print(comparison)
figure = Figure()
comparison.plot(figure)
save(figure, chosen.output, "building-loop.png")
