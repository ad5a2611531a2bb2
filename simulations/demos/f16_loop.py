"""
A change of reference on the F-16
=================================

Level the F-16, then pitch up, under a receding horizon, by the paper's method and Boole's.
"""

import matplotlib.pyplot as plt
import numpy as np

import smpc

f16 = smpc.examples.afti_f16(feedback="lqr")
comparison = smpc.compare(
    f16.problem, f16.x0, methods=["spectral", "boole"], controllers="receding",
    runs=20, steps=50, seed=0, x_ref={"pitch": np.repeat([0, 0.3], [35, 15])},
)  # fmt: skip
print(comparison)
comparison.plot()
plt.savefig("f16-loop.png")
