"""The band powers of a sum of components, from those of all their pairs."""

from dataclasses import dataclass

import numpy as np

from ebleak.patch import Array


@dataclass(frozen=True)
class Powers:
    """Band powers of shape (simulations, components, components, bins), and how they are used.

    With x the sum of the components, the first of which has had a template subtracted, and y the
    last component, which is no part of x for "fit" and "cross", the estimate of each use is

        "subtract"   xx
        "fit"        xx - xy^2 / yy   y is the template: the least xx that any amplitude leaves
        "cross"      xx - yy          y is half the difference of two templates: (x + y)(x - y)
    """

    pairs: Array
    use: str = "subtract"

    def of(self, amplitudes: Array) -> Array:
        """Return band powers, shape (simulations, bins), for amplitudes of the first components."""
        count = len(amplitudes)
        total = np.einsum("sijb,i,j->sb", self.pairs[:, :count, :count], amplitudes, amplitudes)
        own = self.pairs[:, -1, -1]
        if self.use == "fit":
            return total - np.einsum("sib,i->sb", self.pairs[:, :count, -1], amplitudes) ** 2 / own
        return total - amplitudes[0] ** 2 * own if self.use == "cross" else total

    def effective(self, amplitudes: Array) -> Array:
        """Return the power of an auto spectrum that would scatter as much as this estimate."""
        if self.use != "cross":
            return self.of(amplitudes)
        return np.hypot(
            Powers(self.pairs).of(amplitudes), amplitudes[0] ** 2 * self.pairs[:, -1, -1]
        )
