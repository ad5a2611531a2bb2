"""The result of a general chance-constrained program."""

import numpy as np

from smpc.arrays import Array, frozen
from smpc.chance.noise import Noise
from smpc.chance.outcome import Outcome
from smpc.chance.result import Certified


class Solution(Certified):
    """The result of `ChanceProgram.solve`.

    Attributes
    ----------
    x : (n,) ndarray
    cost : float
    risks : (rows,) ndarray
        Each row's own probability of violation.
    certified : float
        A lower bound on the probability that all rows hold together.
    promise : {"proven", "statistical"}
    level : float
        The least fraction of seeds for which the bound is true; 1 when it is proven.
    method, solver : str
    """

    x: Array
    cost: float
    risks: Array

    def __init__(self, outcome: Outcome, noise: Noise, method: str) -> None:
        x, cost, slack = outcome.evaluation
        self._set(x=frozen(x), cost=cost, risks=frozen(noise.row_risks(slack)), method=method)
        self._set(_outcome=outcome, _noise=noise)

    def __repr__(self) -> str:
        x = np.array2string(self.x, precision=4, threshold=8)
        certificate = self._describe_certificate()
        return f"Solution by {self.method}: cost {self.cost:.6g}, {certificate}, x = {x}"
