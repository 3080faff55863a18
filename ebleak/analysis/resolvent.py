"""The resolvent of a user's observation matrix."""

from typing import Any

from pydantic import ValidationError

from ebleak.analysis.purification import checked_window, fastest_form, free_gb, purification_key
from ebleak.config.schema import Resolvent as Settings
from ebleak.errors import EbleakError
from ebleak.formats.obsmat import ObservationMatrix
from ebleak.patch import Array
from ebleak.separation.solvers import choose_resolvent

DEFAULTS = Settings()


def _settings(given: dict[str, Any]) -> Settings:
    try:
        return Settings.model_validate(given, strict=False)
    except ValidationError as error:
        fault = error.errors()[0]
        rule = fault["msg"].removeprefix("Input ")
        raise EbleakError(
            f"the resolvent's {fault['loc'][0]} is {fault['input']!r}, but {rule}."
        ) from None


class Resolvent:
    """Purifies maps as s (Z R C_E R^T Z + s I)^-1 Z m; give it to `purify_map`.

    Setting it up starts MPI, on one rank. The options are those of `[resolvent]` in a config.

    Parameters
    ----------
    window
        Z, as from `make_window(matrix.footprint)`.

    Attributes
    ----------
    window
        The weights that purified maps carry, shape (npix,).
    regulariser
        s, as a share of the mean diagonal of the observed E covariance.
    key
        A hash of the matrix, the window and the regulariser.
    """

    def __init__(
        self,
        matrix: ObservationMatrix,
        window: Array,
        *,
        regulariser: float = DEFAULTS.regulariser,
        solver: str = DEFAULTS.solver,
        tolerance: float = DEFAULTS.tolerance,
        max_iterations: int = DEFAULTS.max_iterations,
        coarse_modes: int = DEFAULTS.coarse_modes,
    ) -> None:
        settings = _settings(
            {
                "regulariser": regulariser,
                "solver": solver,
                "tolerance": tolerance,
                "max_iterations": max_iterations,
                "coarse_modes": coarse_modes,
            }
        )
        self.window = checked_window(matrix, window) * matrix.footprint
        self.regulariser = settings.regulariser
        self.key = purification_key(matrix, self.window, self.regulariser, 0.0)
        self._patch = matrix.patch
        patch, weights = matrix.patch, self.window[matrix.patch.pixels]
        chosen = choose_resolvent(
            solver, patch.size, coarse_modes=settings.coarse_modes, memory_gb=free_gb(matrix)
        )

        from mpi4py import MPI

        from ebleak.separation.eigenmodes import analytic_covariances
        from ebleak.separation.resolvent import DenseResolvent, IterativeResolvent

        def covariance() -> Array:
            # `paired` asks for C_E alone.
            operator = fastest_form(matrix)
            return analytic_covariances(operator, patch, weights, MPI.COMM_SELF, paired=True).e

        self._solver = (
            DenseResolvent(covariance, weights, MPI.COMM_SELF, settings)
            if chosen == "dense"
            else IterativeResolvent(matrix, patch, weights, MPI.COMM_SELF, settings)
        )

    def _purify(self, qu: Array) -> Array:
        """Do the work of `purify_map`, which has checked the map."""
        return self._patch.expand(self._solver.apply(self._patch.cut(qu)[None])[0])
