"""What the ready-made draws share."""

from abc import ABC, abstractmethod

import numpy as np
import polars as pl

from replicate.entry import entry_point
from replicate.errors import ReplicateError
from replicate.survey.survey import Survey


class Draw(ABC):
    """A ready-made `draw` for `simulate`: called with a NumPy random generator, it gives a `Survey`.

    >>> import numpy as np
    >>> import replicate as rp
    >>> draw = rp.studies.dirichlet_mixture([0.2, 0.8], clusters=15)
    >>> draw(np.random.default_rng(1)).estimate(rp.proportion("category")).to_polars()["df"].to_list()
    [14.0, 14.0]
    """

    def __call__(self, rng: np.random.Generator) -> Survey:
        return self._declare(self.frame(rng))

    @entry_point
    def frame(self, rng: np.random.Generator) -> pl.DataFrame:
        """The rows of one sample, to declare in another way.

        Args:
            rng: A NumPy random generator.

        Returns:
            The rows as a Polars frame.

        >>> import replicate as rp
        >>> draw = rp.studies.morel_scheme(1, clusters=20)
        >>> def ignoring_clusters(rng):
        ...     return rp.Survey(draw.frame(rng))
        >>> len(rp.simulate(ignoring_clusters, rp.mean("x1"), methods=[], runs=5))
        1
        """
        if not isinstance(rng, np.random.Generator):
            raise ReplicateError(f"A draw takes a random generator, such as numpy.random.default_rng(1), not {rng!r}.")
        return self._rows(rng)

    @abstractmethod
    def _rows(self, rng: np.random.Generator) -> pl.DataFrame: ...

    @abstractmethod
    def _declare(self, rows: pl.DataFrame) -> Survey: ...

    def _census(self) -> Survey | None:
        """The survey whose estimates are the true values, if there is one."""
        return None
