"""Confidence bounds on the true safe rate, from a measured one."""

from scipy import special


def lower_bound(rate: float, runs: float, doubt: float) -> float:
    """Return Clopper and Pearson's bound: it is above the truth with probability at most `doubt`.

    `runs` need not be whole, for runs that are worth fewer independent ones.
    """
    if rate <= 0:
        return 0.0
    return float(special.betaincinv(rate * runs, (1 - rate) * runs + 1, doubt))


def upper_bound(rate: float, runs: float, doubt: float) -> float:
    """Return the bound that is below the truth with probability at most `doubt`."""
    return 1 - lower_bound(1 - rate, runs, doubt)
