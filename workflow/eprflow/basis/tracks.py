"""What is peculiar to each track: the size of its steps, and its mean position. Both are even in time."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from eprflow.basis.stretches import Paths, Stretch
from eprflow.basis.variables import Layout

PRIOR_STEPS = 2  # steps of the typical size that are added to every track, so that short ones look typical
LONG_TRACK = 20  # steps
UNEQUAL = 0.2  # the spread of log(mean square step) among tracks, beyond chance, from which on particles differ
SMALLEST_STEP = 1e-4  # the least mean square step that a track is given, relative to the typical one


def _sums_by_track(paths: Paths, dimension: int) -> pd.DataFrame:
    """The number of steps, and the sums of their squares and of their midpoints."""
    steps = paths.steps[paths.followed][:, :dimension]
    midpoints = (paths.values[:-1] + paths.values[1:])[paths.followed][:, :dimension] / 2  # of no use if periodic
    numbers, ids = pd.factorize(paths.ids[:-1][paths.followed])
    columns = [np.ones(len(steps)), np.einsum("na,na->n", steps, steps), *midpoints.T]
    return pd.DataFrame(np.column_stack([np.bincount(numbers, column, len(ids)) for column in columns]), ids)


class Tracks:
    """Measured in one pass over the frames, which `read` gives for a replica and a range."""

    def __init__(self, variables: Layout, read: Callable[[int, range], Paths], stretches: Sequence[Stretch]) -> None:
        self.variables = variables
        dimension = self.variables.dimension
        self.sums: dict[int, pd.DataFrame] = defaultdict(lambda: pd.DataFrame(np.empty((0, 2 + dimension))))
        for _, replica, starts in stretches:
            added = _sums_by_track(read(replica, range(starts.start, starts.stop + 1)), dimension)
            self.sums[replica] = self.sums[replica].add(added, fill_value=0)
        every = np.concatenate([np.empty((0, 2 + dimension)), *self.sums.values()])
        self.counts, self.squares = every[:, 0], every[:, 1]
        self.typical_square = self.squares.sum() / max(self.counts.sum(), 1) or 1.0

    @property
    def differ(self) -> bool:
        """Whether some particles clearly take longer steps than others."""
        is_long = self.counts >= LONG_TRACK
        if is_long.sum() < 2:
            return False
        counts = self.counts[is_long]
        logarithms = np.log(self._relative_squares(counts, self.squares[is_long]))
        by_chance = np.mean(2 / (counts * self.variables.dimension))
        return math.sqrt(max(logarithms.var() - by_chance, 0)) > UNEQUAL

    def _relative_squares(self, counts: np.ndarray, squares: np.ndarray) -> np.ndarray:
        return np.maximum((squares / self.typical_square + PRIOR_STEPS) / (counts + PRIOR_STEPS), SMALLEST_STEP)

    def look_up(
        self, replica: int, paths: Paths
    ) -> tuple[Float[np.ndarray, "frame site"], Float[np.ndarray, "frame site axis"]]:
        """Each particle's mean square step over the typical one, and its displacement from its mean position."""
        numbers, ids = pd.factorize(paths.ids.ravel())
        sums = self.sums[replica].reindex(ids, fill_value=0).to_numpy(float)
        numbers, counts = numbers.reshape(paths.ids.shape), sums[:, 0]
        centres = sums[:, 2:] / np.maximum(counts, 1)[:, None]
        x = self.variables.x
        has_centre = (paths.present & (counts > 0)[numbers])[..., None] & ~self.variables.is_periodic[x]
        offsets = (paths.values[..., x] - centres[numbers]) * has_centre
        return self._relative_squares(counts, sums[:, 1])[numbers], offsets
