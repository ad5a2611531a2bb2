"""The result of a general chance-constrained program."""

import numpy as np

from smpc.arrays import Array, frozen
from smpc.chance.candidate import Candidate
from smpc.chance.certificate import HasCertificate, describe_certificate
from smpc.chance.row_noise import RowNoise


class Solution(HasCertificate):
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

    Examples
    --------
    >>> import casadi, smpc
    >>> stock = casadi.SX.sym("stock")
    >>> program = smpc.ChanceProgram(
    ...     stock, cost=stock, mean=100 - stock, cov=10**2, M=1, m=0, confidence=0.9, method="boole"
    ... )
    >>> solution = program.solve()
    >>> round(solution.cost, 1), solution.risks.round(3)
    (112.8, array([0.1]))
    """

    x: Array
    cost: float
    risks: Array
    _row_noise: RowNoise

    def __init__(self, candidate: Candidate, noise: RowNoise, method: str) -> None:
        self._set(
            x=frozen(candidate.value),
            cost=candidate.cost,
            risks=frozen(noise.row_risks(candidate.slack)),
            method=method,
            _candidate=candidate,
            _row_noise=noise,
        )

    @property
    def _noise(self) -> RowNoise:
        return self._row_noise

    def __repr__(self) -> str:
        x = np.array2string(self.x, precision=4, threshold=8)
        certificate = describe_certificate(self)
        return f"Solution by {self.method}: cost {self.cost:.6g}, {certificate}, x = {x}"
