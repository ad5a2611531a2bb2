"""
A year on a wrong model
=======================

Keep an office warm on 95% of days, by a receding horizon and by the adaptive controller.

The forecast of the outside temperature is "the same hour yesterday". The model takes its errors to
be independent, with a deviation of 1.5 K. In truth they are three times as large, and last for many
hours. The data are NREL's typical meteorological year (TMY3) for Greensboro, which comes with
pvlib: install the `weather` extra.
"""

from importlib.resources import files

import matplotlib.pyplot as plt
import pvlib

import plants
import smpc

weather, _ = pvlib.iotools.read_tmy3(files("pvlib") / "data" / "723170TYA.CSV", map_variables=True)
outside = weather["temp_air"].to_numpy()[:, None]
forecast, errors = outside[:-24], outside[24:] - outside[:-24]

office = plants.building()[:, :2]  # the inputs "heating" and "outside"
model = smpc.Model.from_control(office, disturbances="outside", w_cov=1.5**2)
problem = smpc.Problem(model, horizon=24, Q=0, R=1, y_min=20, u_min=0, confidence=0.95)

figure, axes = plt.subplots(4, 2, sharex=True, sharey="row", figsize=(10, 9), layout="constrained")
kinds = {"receding horizon": smpc.RecedingHorizonController, "adaptive": smpc.AdaptiveController}
for column, (name, kind) in zip(axes.T, kinds.items(), strict=True):
    year = smpc.simulate(
        kind(problem, method="boole"), [21, 19], runs=1, steps=len(errors) - 1, seed=0,
        noise=smpc.Recorded(errors), w_mean=forecast,
    )  # fmt: skip
    print(f"{name}: warm in {year.average_rate:.3f} of 24-hour windows, {year.u.sum():,.0f} kWh")
    air, heating, rate, scale = year.plot(column)
    air.legend().remove()
    air.set(title=f"{name}: asked 0.95, measured {year.average_rate:.3f}", ylim=(19, 23))
    air.set_ylabel("air (°C)")
    heating.set_ylabel("heating (kW)")
    scale.set_xlabel("days")
    scale.set_xticks(range(0, year.steps, 60 * 24), map(str, range(0, 365, 60)))
    if not year.scales.size:
        scale.plot([0, year.steps], [1, 1])
rate.set_ylim(0, 1.05)
for ax in axes.flat:
    ax.label_outer()
figure.savefig("adaptive-office.png", dpi=100)
