"""A term cut into parts that each have their own effect: by group of populations, or by range of values."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Split:
    """The parts of one term.

    Attributes
    ----------
    labels : each part's group or range.
    values : (K,) the number of each site's group, or else the term's value there.
    column : the sample sheet's column that holds the groups; None for ranges.
    breaks : where one range ends and the next begins.
    """

    labels: tuple[str, ...]
    values: Floats
    column: str | None = None
    breaks: tuple[float, ...] = ()

    def shares(self, values: Floats | None = None) -> Floats:
        """(..., parts, K, K) how much of each pair's distance falls to each part, for (..., K) values.

        A pair across two groups is half in each. A difference falls to the ranges that it spans.
        """
        values = (self.values if values is None else values)[..., None, :]
        if self.column is not None:
            inside = (values == np.arange(len(self.labels))[:, None]) / 2
            return inside[..., None] + inside[..., None, :]
        ends = np.array((-np.inf, *self.breaks, np.inf))[:, None]
        within = np.clip(values, ends[:-1], ends[1:])
        spans = np.abs(within[..., None] - within[..., None, :])
        return spans / np.maximum(spans.sum(axis=-3, keepdims=True), 1e-300)

    @property
    def how(self) -> str:
        """Words to follow "differs": "by subspecies", or "by range"."""
        return f"by {self.column or 'range'}"
