"""
From a log to a controller
==========================

Identify a room from a CSV file, check the model on later rows, and heat it as little as keeps it
above 17 °C.

The log has a gap, lost cells and two false readings. The left panel shows paths that the fit did
not see, in the band that the model claims for them.
"""

import matplotlib.pyplot as plt
import pandas as pd

import plants
import smpc

log = pd.read_csv(plants.ROOM_LOG)
found = smpc.identify(log[:1000], inputs="heater", outputs="room", disturbances="outside")
print(found, found.check(log[1000:]), sep="\n")
found.plot()
plt.savefig("from_a_log.png")

problem = smpc.Problem(
    found.model, sensor=found.sensor, horizon=12, y_min=17, u_min=0, u_max=6, u_price=0.3,
    confidence=0.9,
)  # fmt: skip
controller = smpc.AdaptiveController(problem)
controller.reset(found.state(log))
print("heater:", controller.step(log.room.iloc[-1], w_mean={"outside": 2}))
