"""The covariance of a constant loop at every step, without keeping a matrix for each."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from smpc.arrays import ROUNDING, Array, compressed, has_settled, squared_up, stationary_root

#: The covariance is followed for at most this many steps.
MOST_STEPS = 2048
# So many steps are advanced by one product.
_BLOCK = 32


class LoopCovariance:
    """The covariance of ``s⁺ = transition s + noise ξ``, from ``s = first_root ξ`` at step 0."""

    def __init__(self, transition: Array, noise: Array, first_root: Array) -> None:
        self.transition, self._noise, self._first = transition, compressed(noise), first_root

    def root(self, step: int) -> Array:
        """Return a square root of the covariance at a step."""
        root, transition, noise = self._first, self.transition, self._noise
        # Each round takes one binary digit of the step, and doubles what `transition` spans.
        while step:
            step, is_odd = divmod(step, 2)
            if is_odd:
                root = compressed(np.hstack([transition @ root, noise]))
            noise = compressed(np.hstack([noise, transition @ noise]))
            transition = transition @ transition
        return squared_up(root)

    @cached_property
    def stationary_root(self) -> Array:
        """A square root of the covariance that the noise alone leads to."""
        return stationary_root(self.transition, self._noise)

    def settling_time(self) -> int | None:
        """Return a step from which the covariance no longer changes; None if that is too late."""
        step, root = 0, self._first
        transition, noise = self.transition, self._noise
        strides = []
        while not self._is_settled(root):
            if 2 * step + 1 >= MOST_STEPS:
                return None
            strides.append((step + 1, transition, noise))
            earlier, root = root, compressed(np.hstack([transition @ root, noise]))
            noise = compressed(np.hstack([noise, transition @ noise]))
            transition, step = transition @ transition, 2 * step + 1
        if not strides:
            return 1
        # Bisect the last stride, for the last step that has not settled.
        step = (step - 1) // 2
        for length, transition, noise in strides[-2::-1]:
            root = compressed(np.hstack([transition @ earlier, noise]))
            if not self._is_settled(root):
                step, earlier = step + length, root
        return step + 2

    def root_of_bound(self, step: int) -> Array:
        """Return a square root of a bound on the covariance of this step and all later ones."""
        # What is left of the start is at most its own sum over all later steps.
        left = np.linalg.matrix_power(self.transition, step) @ self._first
        return squared_up(np.hstack([self.stationary_root, stationary_root(self.transition, left)]))

    def variances(self, rows: Array, sizes: Array, count: int) -> Array:
        """Return the variance of ``rows @ s`` at the first steps, shape (count, rows).

        It is exactly zero where terms of these `sizes` cancel.
        """
        of_start: list[Array] = []
        of_noise: list[Array] = []
        for block in self._responses(count):
            sums, terms = rows @ block, sizes @ np.abs(block)
            for parts, causes in ((of_start, self._of_start), (of_noise, self._of_noise)):
                largest = terms[..., causes].max(axis=2, initial=0.0)
                is_real = np.abs(sums[..., causes]).max(axis=2, initial=0.0) > ROUNDING * largest
                parts.append(is_real * np.square(sums[..., causes]).sum(axis=2))
        return _summed(of_start, of_noise)[:count]

    def with_rows(self, rows: Array, count: int) -> Array:
        """Return the covariance of s with ``rows @ s``, shape (count, states, rows)."""
        of_start, of_noise = [], []
        for block in self._responses(count):
            sums = (rows @ block).swapaxes(1, 2)
            of_start.append(block[..., self._of_start] @ sums[:, self._of_start])
            of_noise.append(block[..., self._of_noise] @ sums[:, self._of_noise])
        return _summed(of_start, of_noise)[:count]

    @property
    def _of_start(self) -> slice:
        return slice(self._first.shape[1])

    @property
    def _of_noise(self) -> slice:
        return slice(self._first.shape[1], None)

    def _responses(self, count: int) -> Iterator[Array]:
        """Yield blocks of ``transitionᵏ @ [first_root, noise]``, for at least `count` steps k."""
        block, stride = np.hstack([self._first, self._noise])[None], self.transition
        while len(block) < min(count, _BLOCK):
            block, stride = np.concatenate([block, stride @ block]), stride @ stride
        for _ in range(0, count, len(block)):
            yield block
            block = stride @ block

    def _is_settled(self, root: Array) -> bool:
        return has_settled(np.hstack([self.transition @ root, self._noise]), root)


def _summed(of_start: list[Array], of_noise: list[Array]) -> Array:
    """Add to what is left of the start at each step what the noise of all earlier steps adds."""
    total = np.concatenate(of_start)
    total[1:] += np.cumsum(np.concatenate(of_noise), axis=0)[:-1]
    return total
