"""
A nonlinear reactor
===================

Plan a reactor's change of operating point on its nonlinear equations, and then calibrate.
"""

import matplotlib.pyplot as plt

import plants
import smpc

model = smpc.NonlinearModel.from_control(plants.reactor(), w_cov=1e-6, dt=1e-3)
problem = smpc.Problem(
    model, horizon=20, Q=100, R=1e-4, confidence=0.95, u_min=10, u_max=100, y_max={"b": 0.125}
)
controller, x0 = smpc.OpenLoopController(problem, method="boole"), [0.7, 0.01]
plan = controller.solve(x0, x_ref=[0.215, 0.09], u_ref=19.6)
runs = smpc.simulate(controller, x0, runs=2000, seed=0)
print(f"nonlinear plan: {plan}\nsafe in {runs.safe_rate:.3f} of the runs")

# The plan's promise is for its linearisation. This one is for the equations themselves.
print(smpc.calibrate(controller, x0, runs=2000, seed=0, x_ref=[0.215, 0.09], u_ref=19.6))
runs.plot()
plt.savefig("reactor.png")
