"""The second pass over the data: each block of time is scored with a field that was fitted without it."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft
import xarray as xr
from jaxtyping import Float

from eprflow.basis.diffusion import Diffusion, stated_diffusion
from eprflow.basis.estimators import Estimator, Moves
from eprflow.basis.frames import Frames
from eprflow.basis.inputs import Inputs
from eprflow.basis.neighbours import first_of_molecule
from eprflow.basis.stretches import Stretch, in_parts
from eprflow.basis.variables import dot

LAGS = (1, 2, 3, 4)  # in frames
LONGEST_SHIFT = 512  # frames, up to which the memory of s is followed
PATCH, ENOUGH_PATCHES = 32, 20_000  # the fewest particles in a patch; and the patches in all frames that suffice
DIMS = {
    "count": ("species",),  # steps
    "frames": (),  # those that any step starts from
    "present": (),  # sites in all frames
    "entropy": ("field", "species", "part"),  # s, by the block of coordinates that it comes from
    "local": ("field",),  # F·D F over the sites that are present
    "stated": ("field",),  # F·D F over the steps, with the stated D where there is one
    # The products among s, the local EPR times τ, and 1:
    "by_lag": ("field", "lag", "first", "second"),  # for steps over several frames
    "by_shift": ("field", "shift", "first", "second"),  # between a step and a later one
    "by_group": ("field", "lag", "group", "first", "second"),  # of their sums over patches, and over whole frames
}


class Field(NamedTuple):
    whole: Float[np.ndarray, "frame site component+1"]
    instant: Float[np.ndarray, "frame site component+1"]  # what is left of it without windows


Fields = Callable[[int, Frames], Sequence[Field]]  # those to be scored, for some frames of a block


def _triples(moves: Moves, field: np.ndarray, rate: np.ndarray) -> list[Float[np.ndarray, "3 step site"]]:
    """For each lag: every step's entropy s, the local EPR that is expected of it, and 1; or zeros, without a step."""
    path = np.cumulative_sum(moves.steps, axis=0, include_initial=True)
    triples, followed = [], moves.followed
    for lag in LAGS:
        entropy = dot(field[:-lag] + field[lag:], path[lag:] - path[:-lag]) / 2
        triples.append(np.stack([entropy, (rate[:-lag] + rate[lag:]) / 2, np.ones_like(entropy)]) * followed)
        followed = followed[:-1] & followed[1:]
    return triples


def _products(triples: np.ndarray) -> Float[np.ndarray, "3 3"]:
    return triples.reshape(3, -1) @ triples.reshape(3, -1).T


def _group_products(triples: Float[np.ndarray, "3 step site"], patches: np.ndarray | None) -> np.ndarray:
    """The products of the sums over each patch, and of those over each frame."""
    of_frames = _products(triples.sum(-1))
    if patches is None:
        return np.stack([of_frames, of_frames])
    in_patches = [np.bincount(patches[: part.size], part.ravel()) for part in triples]
    return np.stack([_products(np.array(in_patches)), of_frames])


def _shifted_products(triples: Float[np.ndarray, "3 step site"], shifts: int) -> Float[np.ndarray, "shift 3 3"]:
    """The products of each site's triples with its own, so many frames later."""
    length = scipy.fft.next_fast_len(triples.shape[1] + shifts, real=True)
    spectra = scipy.fft.rfft(triples, length, axis=1)
    products = np.zeros((shifts, 3, 3))
    for a, b in itertools.combinations_with_replacement(range(3), 2):
        both_ways = (spectra[a].conj() * spectra[b]).real.sum(-1)
        products[:, a, b] = products[:, b, a] = scipy.fft.irfft(both_ways, length)[:shifts]
    products[triples.shape[1] :] = 0
    return products


class Scorer:
    def __init__(self, inputs: Inputs, diffusion: Diffusion, estimator: Estimator) -> None:
        self.inputs, self.diffusion, self.estimator = inputs, diffusion, estimator
        self.stated = stated_diffusion(inputs, estimator.system)[estimator.species]
        self.species = np.eye(len(diffusion.tensors))[estimator.species]
        lengths = [len(stretch.starts) for stretch in estimator.stretches]
        self.shifts = int(np.clip(np.median(lengths) // 2, min(max(lengths), 4), LONGEST_SHIFT))
        patches = min(len(estimator.species) // PATCH, ENOUGH_PATCHES / sum(lengths))
        self.patches_along = max(int(patches ** (1 / inputs.variables.dimension)), 1)
        bonded = estimator.variables.bonded
        self.first_of_molecule = first_of_molecule(bonded, len(estimator.species)) if bonded else None

    def _patches(self, moves: Moves) -> np.ndarray | None:
        """Numbers for compact groups of particles, different ones in each frame; or None if a frame is one patch."""
        if self.patches_along == 1 or not moves.followed.any():
            return None
        x, followed = moves.frames.values[:-1, :, self.inputs.variables.x], moves.followed
        if self.first_of_molecule is not None:
            x = x[:, self.first_of_molecule]
        numbers = np.indices(followed.shape)[0]
        for along in np.moveaxis(x, -1, 0):
            edges = np.quantile(along[followed], np.arange(1, self.patches_along) / self.patches_along)
            numbers = numbers * self.patches_along + edges.searchsorted(along)
        return numbers.ravel()

    def _force_and_velocity(self, frames: Frames, field: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A few frames at a time, since the local D takes far more memory than the result."""
        force, velocity = np.empty((2, *field.shape))
        for part in in_parts(*frames.present.shape):
            force[part], velocity[part] = self.diffusion.force_and_velocity(self.inputs, frames.part(part), field[part])
        return force, velocity

    def _sums(self, moves: Moves, field: np.ndarray, instant: np.ndarray) -> dict[str, np.ndarray]:
        """The sums for one field. `instant` is the part of it that needs no window."""
        frames, variables = moves.frames, self.inputs.variables
        has_windows = instant is not field
        field, velocity = self._force_and_velocity(frames, field)
        local, entropy = dot(field, velocity), (field * moves.current).sum(0)
        parts = np.add.reduceat(entropy, [block.start for block in variables.slices.values()], axis=-1)
        with_stated = dot(field, np.where(self.stated > 0, self.stated * field, velocity))
        sums = {
            "entropy": self.species.T @ parts,
            "local": local.sum(),
            "stated": np.sum((with_stated[:-1] + with_stated[1:]) / 2, where=moves.followed),
        }
        if not variables.from_steps:
            return sums
        rate = dot(*self._force_and_velocity(frames, instant)) if has_windows else local
        triples = _triples(moves, field, rate * self.estimator.lag)
        patches = self._patches(moves)
        return sums | {
            "by_lag": np.stack([_products(each) for each in triples]),
            "by_shift": _shifted_products(triples[0], self.shifts),
            "by_group": np.stack([_group_products(each, patches) for each in triples]),
        }

    def _of_stretch(self, stretch: Stretch, fields: Fields) -> dict[str, np.ndarray]:
        moves = self.estimator.moves(stretch, self.inputs.reaches)
        parts = [fields(stretch.block, moves.frames.part(part)) for part in in_parts(*moves.frames.present.shape)]
        each = []
        for pieces in zip(*parts, strict=True):
            whole = np.concatenate([piece.whole for piece in pieces])
            has_windows = pieces[0].instant is not pieces[0].whole
            each.append(self._sums(moves, whole, np.concatenate([p.instant for p in pieces]) if has_windows else whole))
        return {name: np.stack([sums[name] for sums in each]) for name in each[0]} | {
            "count": moves.followed.sum(0) @ self.species,
            "frames": moves.followed.any(-1).sum(),
            "present": moves.frames.present.sum(),
        }

    def score(self, stretches: Sequence[Stretch], fields: Fields) -> xr.Dataset:
        """Sums on (block, ...), from which `rates.py` takes every figure. Blocks without a step are left out."""
        totals: dict[int, dict[str, np.ndarray]] = defaultdict(dict)
        scored = self.estimator.map(lambda stretch: self._of_stretch(stretch, fields), stretches)
        for stretch, added in zip(stretches, scored, strict=True):
            totals[stretch.block] = {name: totals[stretch.block].get(name, 0) + part for name, part in added.items()}
        blocks = [sums for sums in totals.values() if sums["frames"]]
        arrays = {name: (("block", *DIMS[name]), np.stack([sums[name] for sums in blocks])) for name in blocks[0]}
        return xr.Dataset(arrays, attrs={"lag": self.estimator.lag, "parts": list(self.inputs.variables.slices)})
