"""Reproduce Table 1 and both result figures of Li, Kolmanovsky and Girard, arXiv:1903.00643."""

from matplotlib.figure import Figure

import smpc
from simulations.report import options, print_table, save

METHODS = ["spectral", "boole"]
SWEEP = [0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 0.97, 0.99]
# The cost and the rate in 10,000 runs, as the paper's Table 1 prints them.
PUBLISHED = {
    ("spectral", 0.6): (597.7, 0.7737),
    ("boole", 0.6): (729.7, 0.9577),
    ("spectral", 0.8): (695.9, 0.9107),
    ("boole", 0.8): (788.4, 0.9782),
}


def main() -> None:
    """Print the table, and save both figures."""
    chosen = options(__doc__, runs=10_000)
    springs, f16 = smpc.examples.mass_spring_damper(), smpc.examples.afti_f16()
    table = smpc.compare(
        springs.problem, springs.x0, methods=METHODS, confidence=[0.6, 0.8],
        solver="ipopt", runs=chosen.runs, seed=0,
    )  # fmt: skip
    rows = []
    for row in table:
        assert row.interval is not None
        cost, rate = PUBLISHED[row.method, row.confidence]
        measured = f"{row.safe_rate:.4f} ({row.interval[0]:.4f}–{row.interval[1]:.4f})"
        rows.append([row.confidence, row.method, cost, f"{row.mean_cost:.2f}", rate, measured])
    print_table(
        ["β", "method", "J published", "J computed", "rate published", "rate measured (95%)"], rows
    )

    figure = Figure(figsize=(12, 6.5), layout="constrained")
    grid = figure.add_gridspec(2)
    for confidence, place in ((0.6, grid[0]), (0.8, grid[1])):
        part = figure.add_subfigure(place)
        table.plot_trajectories(part, confidence=confidence, band=1)
        part.suptitle(f"example 1 at β = {confidence}")
    save(figure, chosen.output, "paper-example-1.png")

    sweep = smpc.compare(
        f16.problem, f16.x0, methods=METHODS, confidence=SWEEP,
        solver="ipopt", runs=chosen.runs, seed=0,
    )  # fmt: skip
    figure = Figure()
    sweep.plot(figure)
    figure.suptitle("example 2")
    save(figure, chosen.output, "paper-example-2.png")


if __name__ == "__main__":
    main()
