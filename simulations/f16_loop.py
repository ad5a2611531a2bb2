"""Level the F-16, then pitch up, under a receding horizon, by the paper's method and Boole's."""

import numpy as np
from matplotlib.figure import Figure

import smpc
from simulations._report import options, save

chosen = options(__doc__, runs=100)
f16 = smpc.examples.afti_f16(feedback="lqr")
comparison = smpc.compare(
    f16.problem, f16.x0, methods=["spectral", "boole"], controllers="receding",
    runs=chosen.runs, steps=50, seed=0, x_ref={"pitch": np.repeat([0, 0.3], [35, 15])},
)  # fmt: skip
print(comparison)
figure = Figure()
comparison.plot(figure)
save(figure, chosen.output, "f16-loop.png")
