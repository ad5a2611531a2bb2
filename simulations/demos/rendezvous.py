"""
Docking within a cone
=====================

A spacecraft must stay in a line-of-sight cone for four steps, and be in a small box at the fifth.
Without feedback the spread only grows. Optimal feedback shrinks it, and saves fuel as well.
"""

import matplotlib.pyplot as plt

import smpc

figure, planes = plt.subplots(
    1, 2, sharex=True, sharey=True, figsize=(11, 5.5), layout="constrained"
)
for plane, feedback in zip(planes, (None, "optimal"), strict=True):
    example = smpc.examples.spacecraft_rendezvous(feedback=feedback)
    plan = smpc.OpenLoopController(example.problem, method="tree").solve(example.x0)
    print(f"feedback={feedback}: {plan}")
    smpc.plot_plane(plan, ["x", "y"], plane, label="plan")
    plane.set_title(f"feedback={feedback!r}")
figure.savefig("rendezvous.png")
