"""Giving each cell its own track, where cells divide and the daughters keep their mother's id."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from eprflow.reading.stacks import note
from eprflow.reading.tracks.detections import Detections, Numbering, StoredRows

# A daughter appears within this share of the positions' spread from her mother, or within so many typical steps.
NEAR, NEAR_IN_STEPS = 0.2, 10


def _families(stretches: Iterable[Detections], least_frames: int) -> np.ndarray:
    """Return the ids that are shared in at least so many frames, provided that most of those begin as one cell."""
    parts = []
    for detections in stretches:
        sizes = pd.Series(detections["ids"]).groupby([detections["ids"], detections["step"]]).size()
        parts.append(
            pd.DataFrame({"first": sizes.groupby(level=0).first(), "shared": (sizes > 1).groupby(level=0).sum()})
        )
    by_id = pd.concat(parts).groupby(level=0).agg({"first": "first", "shared": "sum"})
    families = by_id[by_id["shared"] >= least_frames]
    return families.index.to_numpy() if 2 * (families["first"] == 1).sum() > len(families) else np.empty(0, int)


class _Linker:
    """Follows the cells of each family from frame to frame, by the links that are shortest in all.

    Where a cell is left over in either frame, the link of its nearest relative is cut too. So a mother's track ends at
    her division, no step leads from her to a daughter, and the reversed recording would get the same links.
    """

    def __init__(self, numbering: Numbering) -> None:
        self._numbering = numbering
        self._latest: dict[int, tuple[np.ndarray, np.ndarray]] = {}  # each family's positions and branches
        self.steps: list[float] = []  # the lengths of some links
        self.births: list[float] = []  # the distance from each cell that was left over to its nearest relative

    def branches(self, family: int, x: np.ndarray) -> np.ndarray:
        """Return the branch of each cell in a family's next frame."""
        from scipy.optimize import linear_sum_assignment  # slow to import

        branches = np.full(len(x), -1)
        if family in self._latest:
            earlier_x, earlier_branches = self._latest[family]
            distances = np.linalg.norm(earlier_x[:, None] - x, axis=-1)
            earlier, later = linear_sum_assignment(distances**2)
            is_kept = np.ones(len(earlier), bool)
            if len(x) != len(earlier_x):
                fewer, more, between = (
                    (earlier, later, distances) if len(x) > len(earlier_x) else (later, earlier, distances.T)
                )
                left_over = np.delete(between, more, axis=1)
                is_kept = ~np.isin(fewer, left_over.argmin(0))
                self.births += left_over.min(0).tolist()
            branches[later[is_kept]] = earlier_branches[earlier[is_kept]]
            self.steps.append(distances[earlier[0], later[0]])
        else:
            branches[0] = family
        branches[branches < 0] = [self._numbering.new() for _ in range(np.count_nonzero(branches < 0))]
        self._latest[family] = x, branches
        return branches


def split(stretches: StoredRows, numbering: Numbering, program: str, where: str) -> StoredRows | None:
    """Return the rows with an id for each branch, or None if the shared ids do not look like divisions.

    The `stretches` are in order of frame and id. TrackMate gives a whole family one id, so its tables need less proof.
    """
    is_usual = program == "TrackMate"
    if not (families := _families(stretches, least_frames=1 if is_usual else 2)).size:
        return None
    linker, spreads, branch_ids = _Linker(numbering), [], set()

    def relabelled() -> Iterator[Detections]:
        for detections in stretches:
            ids, x, rows = (
                detections["ids"],
                np.nan_to_num(detections["x"]),
                np.flatnonzero(np.isin(detections["ids"], families)),
            )
            begins = (np.diff(ids[rows], prepend=-1) != 0) | (np.diff(detections["step"][rows], prepend=np.nan) != 0)
            for first, end in itertools.pairwise([*np.flatnonzero(begins), len(rows)]):
                cells = rows[first:end]
                ids[cells] = linker.branches(ids[cells[0]], x[cells])
            branch_ids.update(ids[rows].tolist())
            spreads.append(np.sqrt(x.var(0).sum()))
            yield detections

    divided = StoredRows(stretches.disk, relabelled())
    near = max(NEAR * max(spreads), NEAR_IN_STEPS * float(np.median(linker.steps)))
    if not (is_usual or np.median(linker.births) <= near):
        return None
    note(
        f"{where}: {len(families):,} tracks divide, and the daughters keep their mother's id. These tracks were split"
        f" into {len(branch_ids):,} branches, each with its own id"
    )
    return divided
