"""The second pass over the data, and the rates that follow from it: the bound, its parts, and the estimate.

`Scorer` sums the entropy s = F∘Δ in each block of time, for a field F that was fitted without that block. `Rates` turns
the sums into 2 mean²/(variance τ), where `variance.py` says which variance keeps that a bound.
"""

import collections
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft
import xarray as xr
from jaxtyping import Float

from eprflow.basis.diffusion import Diffusion, stated_diffusion
from eprflow.basis.estimators import Estimator, Moves
from eprflow.basis.frames import Frames, Stretch, dot, in_parts
from eprflow.basis.neighbours import Molecules
from eprflow.basis.sampling import Scales
from eprflow.basis.variance import COUNT, Products, Recipe, Totals, by_lag, choose_recipe, mean_and_variance, sharing
from eprflow.estimates import Estimate, Rows, is_irreversible

LAGS = (1, 2, 3, 4)  # in frames
LONGEST_SHIFT = 512  # the memory of s is followed for up to so many frames
PATCH = 32  # the fewest particles in a patch, and the most in a piece of a molecule
ENOUGH_PATCHES = 20_000  # in all frames together
COARSE_BLOCKS = 5  # the blocks are merged into so many for a second error, which allows for slow changes
STATED_TOLERANCE = 0.03  # the share by which a stated D may lie below the measured one, beyond two errors
# The estimate at zero lag is given only within these two limits.
MOST_BEND = 0.1  # the share by which the mean or the variance of s leaves a straight line within one frame
MOST_ERROR = 0.25  # relative to the estimate
DIMS = {  # of the sums in one block of time
    "count": ("species",),  # the steps
    "frames": (),  # the frames from which any step starts
    "present": (),  # the sites in all frames
    "entropy": ("field", "species", "variable"),  # s
    "local": ("field",),  # F·D F, over the sites that are present
    "stated": ("field",),  # F·D F over the steps, with the stated D where there is one
    "count_by_lag": ("field", "lag"),  # the steps over several frames
    # The products among s, the local EPR times τ, and 1, where a molecule counts as one site:
    "by_lag": ("field", "lag", "first", "second"),  # for steps over several frames
    "by_shift": ("field", "shift", "first", "second"),  # between a step and a later step
    "by_group": ("field", "lag", "group", "first", "second"),  # for sums over patches, and over whole frames
}

Figures = dict[str, float]
Triples = Float[np.ndarray, "3 step site"]  # s, the local EPR times τ, and 1; all are zero where there is no step


class Field(NamedTuple):
    whole: Float[np.ndarray, "frame site component+1"]
    instant: Float[np.ndarray, "frame site component+1"] | None = None  # the field without its windows, if it has any


Fields = Callable[[int, Frames], Sequence[Field]]  # gives the fields to score, for a block's number and some frames


def _triples_by_lag(moves: Moves, field: np.ndarray, expected: np.ndarray) -> list[Triples]:
    path = np.cumulative_sum(moves.steps, axis=0, include_initial=True)
    triples, followed = [], moves.followed
    for lag in LAGS:
        entropy = dot(field[:-lag] + field[lag:], path[lag:] - path[:-lag]) / 2
        triples.append(np.stack([entropy, (expected[:-lag] + expected[lag:]) / 2, np.ones_like(entropy)]) * followed)
        followed = followed[:-1] & followed[1:]
    return triples


def _products(triples: np.ndarray) -> Products:
    return triples.reshape(3, -1) @ triples.reshape(3, -1).T


def _group_products(triples: Triples, patches: np.ndarray | None) -> Float[np.ndarray, "group 3 3"]:
    """Return the products of the sums over each patch, and the products of the sums over each frame."""
    in_frames = _products(triples.sum(-1))
    if patches is None:
        return np.stack([in_frames, in_frames])
    in_patches = [np.bincount(patches[: part.size], part.ravel()) for part in triples]
    return np.stack([_products(np.array(in_patches)), in_frames])


def _shifted_products(triples: Triples, shifts: int) -> Float[np.ndarray, "shift 3 3"]:
    """Return the products of each site's triples with the same site's, so many frames later."""
    length = scipy.fft.next_fast_len(triples.shape[1] + shifts, real=True)
    spectra = scipy.fft.rfft(triples, length, axis=1)
    products = np.zeros((shifts, 3, 3))
    for a, b in itertools.combinations_with_replacement(range(3), 2):
        both_ways = (spectra[a].conj() * spectra[b]).real.sum(-1)
        products[:, a, b] = products[:, b, a] = scipy.fft.irfft(both_ways, length)[:shifts]
    products[triples.shape[1] :] = 0
    return products


class Scorer:
    """Sums all that `Rates` needs to know of some fields, in each block of time."""

    def __init__(self, scales: Scales, diffusion: Diffusion, estimator: Estimator) -> None:
        self.scales, self.diffusion, self.estimator, self.layout = scales, diffusion, estimator, scales.layout
        self.stated = stated_diffusion(estimator)[estimator.species]
        self.species = np.eye(len(diffusion.tensors))[estimator.species]
        lengths = [len(stretch.starts) for stretch in estimator.stretches]
        self.shifts = int(np.clip(np.median(lengths) // 2, min(max(lengths), 4), LONGEST_SHIFT))
        patches = min(estimator.sites // PATCH, ENOUGH_PATCHES / sum(lengths))
        self.patches_along = max(int(patches ** (1 / self.layout.dimension)), 1)
        self.molecules = Molecules(self.layout.bonded, estimator.sites, PATCH) if self.layout.bonded else None

    def _by_molecule(self, triples: Triples) -> Triples:
        """Let each molecule count as one site. A bead's noise moves its partners, at once and in later frames."""
        if self.molecules:
            triples = self.molecules.summed(triples)
            triples[COUNT] = np.minimum(triples[COUNT], 1)
        return triples

    def _patches(self, frames: Frames, followed: np.ndarray) -> np.ndarray | None:
        """Number compact groups of whole molecules, with new numbers in each frame. None means one patch a frame."""
        if self.patches_along == 1 or not followed.any():
            return None
        x = frames.values[:-1, self.molecules.anchors if self.molecules else slice(None), self.layout.x]
        numbers = np.indices(followed.shape)[0]
        for along in np.moveaxis(x, -1, 0):
            edges = np.quantile(along[followed], np.arange(1, self.patches_along) / self.patches_along)
            numbers = numbers * self.patches_along + edges.searchsorted(along)
        return numbers.ravel()

    def _force_and_velocity(self, frames: Frames, field: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        force, velocity = np.empty((2, *field.shape))
        for part in in_parts(*frames.present.shape):  # the local D takes far more memory than the result
            force[part], velocity[part] = self.diffusion.force_and_velocity(self.scales, frames.part(part), field[part])
        return force, velocity

    def _field_sums(self, moves: Moves, field: Field) -> dict[str, np.ndarray]:
        force, velocity = self._force_and_velocity(moves.frames, field.whole)
        local, entropy = dot(force, velocity), (force * moves.current).sum(0)
        by_variable = np.add.reduceat(entropy, [part.start for part in self.layout.slices.values()], axis=-1)
        with_stated = dot(force, np.where(self.stated > 0, self.stated * force, velocity))
        sums = {
            "entropy": self.species.T @ by_variable,
            "local": local.sum(),
            "stated": np.sum((with_stated[:-1] + with_stated[1:]) / 2, where=moves.followed),
        }
        if not self.layout.from_steps:
            return sums
        if field.instant is not None:  # a window contains the step itself, so it must not enter the expected entropy
            local = dot(*self._force_and_velocity(moves.frames, field.instant))
        by_site = _triples_by_lag(moves, force, local * self.estimator.lag)
        triples = [self._by_molecule(each) for each in by_site]
        patches = self._patches(moves.frames, followed=triples[0][COUNT] > 0)
        return sums | {
            "count_by_lag": np.array([each[COUNT].sum() for each in by_site]),
            "by_lag": np.stack([_products(each) for each in triples]),
            "by_shift": _shifted_products(triples[0], self.shifts),
            "by_group": np.stack([_group_products(each, patches) for each in triples]),
        }

    def _stretch_sums(self, stretch: Stretch, fields: Fields) -> dict[str, np.ndarray]:
        moves = self.estimator.moves(stretch, self.scales.reaches)
        parts = [fields(stretch.block, moves.frames.part(part)) for part in in_parts(*moves.frames.present.shape)]
        by_field = []
        for pieces in zip(*parts, strict=True):
            whole, instant = zip(*pieces, strict=True)
            field = Field(np.concatenate(whole), None if instant[0] is None else np.concatenate(instant))
            by_field.append(self._field_sums(moves, field))
        return {name: np.stack([sums[name] for sums in by_field]) for name in by_field[0]} | {
            "count": moves.followed.sum(0) @ self.species,
            "frames": moves.followed.any(-1).sum(),
            "present": moves.frames.present.sum(),
        }

    def score(self, stretches: Sequence[Stretch], fields: Fields) -> xr.Dataset:
        """Return the sums that DIMS lists, for each block of time that has a step.

        The attributes `reach` and `is_smooth` start out as for a field without windows, on diffusive motion.
        """
        totals: dict[int, dict[str, np.ndarray]] = collections.defaultdict(dict)
        scored = self.estimator.map(lambda stretch: self._stretch_sums(stretch, fields), stretches)
        for stretch, added in zip(stretches, scored, strict=True):
            totals[stretch.block] = {name: totals[stretch.block].get(name, 0) + part for name, part in added.items()}
        blocks = [sums for sums in totals.values() if sums["frames"]]
        arrays = {name: (("block", *DIMS[name]), np.stack([sums[name] for sums in blocks])) for name in blocks[0]}
        attributes = {
            "lag": self.estimator.lag,
            "variable_names": list(self.layout.slices),
            "species_names": [species.name for species in self.estimator.system.species],
            "states_diffusion": bool(self.estimator.system.eps),
            "has_bonds": self.molecules is not None,
            "reach": 0,
            "is_smooth": False,
        }
        return xr.Dataset(arrays, attrs=attributes)


def jackknifed(figures: Callable[..., Figures], *sums: xr.Dataset) -> Rows:
    """Return figures of the totals, with jackknife errors over single blocks or over runs of blocks if larger."""
    arrays = [{str(name): values.values for name, values in each.items()} for each in sums]
    blocks = np.arange(sums[0].sizes["block"])

    def without(left_out: np.ndarray) -> Figures:
        return figures(*({name: np.delete(a, left_out, 0).sum(0) for name, a in each.items()} for each in arrays))

    values, errors = without(blocks[:0]), []
    for count in {len(blocks), min(COARSE_BLOCKS, len(blocks))} - {1}:
        partial = [without(run) for run in np.array_split(blocks, count)]
        errors.append(np.sqrt((count - 1) * np.var([[some[name] for name in values] for some in partial], 0)))
    largest = np.max(errors, 0) if errors else np.full(len(values), math.nan)
    return {name: Estimate(float(values[name]), float(error)) for name, error in zip(values, largest, strict=True)}


def _ratio(top: float, bottom: float) -> float:
    return top / bottom if bottom > 0 else 0.0


def exact(**values: float) -> Rows:
    """Return rows that have no error."""
    return {name: Estimate(float(value), 0.0) for name, value in values.items()}


def flags(**are_set: bool) -> Rows:
    """Return a row of 1 for each flag that is set."""
    return exact(**{name: 1 for name, is_set in are_set.items() if is_set})


class Rates:
    """The rates that one field's held-out sums give, in k_B per site and unit of time. docs/results.md defines them."""

    def __init__(self, sums: xr.Dataset) -> None:
        self.sums, self.lag = sums, sums.attrs["lag"]
        # The square of the mean of s is too large by the mean's variance. The field's strength cancels in the bound.
        ratio = jackknifed(
            lambda some: {"": _ratio(some["entropy"].sum(), some["stated"])}, sums[["entropy", "stated"]]
        )
        self.bias = float(np.nan_to_num(ratio[""].stderr) * sums["stated"].sum() / sums["count"].sum()) ** 2

        self.recipe: Recipe | None = None  # a recorded drift has none, since its variance follows from the stated D
        self.uses_stated = True
        if "by_shift" in sums:
            totals = {str(name): array.values.sum(0) for name, array in sums.items()}
            self.recipe = choose_recipe(totals, sums.attrs["reach"], sums.attrs["is_smooth"], sums.attrs["has_bonds"])
            self.uses_stated = self._prefers_stated(self.recipe, totals)

    @property
    def has_memory(self) -> bool:
        """Whether the noise of a step reaches beyond the next step, so that the lag cannot be carried to zero."""
        return self.recipe is not None and (self.recipe.is_smooth or self.recipe.is_filtered)

    def _stated_variance(self, totals: Totals) -> float:
        return float(2 * self.lag * totals["stated"] / totals["count"].sum())

    def _prefers_stated(self, recipe: Recipe, totals: Totals) -> bool:
        """Return whether a stated D raises the bound, and the motion along the field is no noisier than D says."""
        if not self.sums.attrs["states_diffusion"] or self.sums.attrs["reach"]:
            return False
        stated, measured = self._stated_variance(totals), jackknifed(self._at_zero_lag, self.sums)["variance"]
        is_credible = recipe.is_smooth or stated >= (1 - STATED_TOLERANCE) * measured.value - 2 * measured.stderr
        return is_credible and stated < mean_and_variance(recipe, totals)[1]

    def _uncertainty_relation(self, mean: float, variance: float, frames: int = 1) -> float:
        """Return 2 mean²/(variance τ) for steps over so many frames. A mean within its error of zero gives zero."""
        return _ratio(2 * max(max(mean, 0) ** 2 - self.bias * frames**2, 0), variance * frames * self.lag)

    def figures(self, totals: Totals) -> Figures:
        """Return the bound, its parts by variable and by species, and its course with the lag down to zero."""
        count, entropy = totals["count"], totals["entropy"]
        if self.uses_stated or self.recipe is None:
            mean, variance = entropy.sum() / count.sum(), self._stated_variance(totals)
        else:
            mean, variance = mean_and_variance(self.recipe, totals)
        bound = self._uncertainty_relation(mean, variance)
        figures = {"epr_bound_whole": bound * count.sum() / totals["frames"]}

        variables = {"": slice(None)} | {f"_{name}": n for n, name in enumerate(self.sums.attrs["variable_names"])}
        species = {"": slice(None)} | {f"[{name}]": n for n, name in enumerate(self.sums.attrs["species_names"])}
        for (kind, row), (variable, column) in itertools.product(species.items(), variables.items()):
            share = _ratio(entropy[row, column].sum() * count.sum(), entropy.sum() * count[row].sum())
            figures[f"epr_bound{variable}{kind}"] = bound * share
        if self.recipe is None:
            return figures
        figures |= self._at_longer_lags(self.recipe, totals, variance)
        figures["epr_estimate"] = self._at_zero_lag(totals)["epr_estimate"]
        return figures | {f"lag{lag}_ratio": _ratio(figures[f"epr_bound_lag{lag}"], bound) for lag in LAGS[1:]}

    def _at_longer_lags(self, recipe: Recipe, totals: Totals, variance: float) -> Figures:
        """Return the bounds from steps over several frames, given the `variance` that holds for one frame."""
        means, variances = by_lag(totals, recipe.is_smooth)
        variances = variances * sharing(totals, recipe.is_smooth)[:, recipe.group]
        figures = {"epr_single_steps": self._uncertainty_relation(means[0], variances[0])}
        if self.uses_stated or recipe.is_smooth:
            variances = variance * np.array(LAGS)
        else:  # blur takes as much from the variance of several steps as from the variance of one
            variances = variances + max(variance - variances[0], 0)
        for number, lag in enumerate(LAGS[1:], start=1):
            figures[f"epr_bound_lag{lag}"] = self._uncertainty_relation(means[number], variances[number], lag)
        return figures

    def _at_zero_lag(self, totals: Totals) -> Figures:
        """Return the rate from the slopes of the mean and the variance against the lag, and how much either bends.

        Localisation noise and motion blur only add an offset to the variance, so the slope is free of both.
        """
        assert self.recipe is not None
        powers = np.vander(LAGS, 3, increasing=True) / np.array(LAGS)[:, None]  # longer lags are noisier
        means, variances = (values / LAGS for values in by_lag(totals, self.recipe.is_smooth))
        mean, mean_bend = np.linalg.lstsq(powers[:, 1:], means)[0]
        _, variance, variance_bend = np.linalg.lstsq(powers, variances)[0]
        bend = max(abs(_ratio(mean_bend, abs(mean))), abs(_ratio(variance_bend, abs(variance))))
        variance *= sharing(totals, self.recipe.is_smooth)[0, self.recipe.group]
        return {"epr_estimate": _ratio(2 * mean**2, variance * self.lag), "variance": variance, "bend": bend}

    def bound_rows(self, estimator: Estimator) -> Rows:
        """Return the summary's rows for the bound, with their errors."""
        unseen = {f"epr_bound_{name}" for name in estimator.layout.slices if name not in estimator.layout.moving}
        rows = jackknifed(self.figures, self.sums)
        rows = {name: row for name, row in rows.items() if name.partition("[")[0] not in {"epr_estimate", *unseen}}

        # A field of zero has no scatter. But even one useless feature would be uncertain by this much.
        steps, frames = float(self.sums["count"].sum()), float(self.sums["frames"].sum())
        interval = self.lag if self.recipe else self.lag * estimator.waiting
        for name, count in (("epr_bound", steps), ("epr_bound_whole", frames)):
            rows[name] = Estimate(rows[name].value, max(rows[name].stderr, 2 / (count * interval)))
        rows |= jackknifed(lambda totals: {"epr_learned": totals["local"] / totals["present"]}, self.sums)
        rows |= exact(snapshots=frames, independent_samples=self.sums.sizes["block"])
        if self.recipe is None:
            return rows
        rows |= flags(smooth_motion=self.has_memory, memory_unresolved=not self.recipe.has_faded)
        return rows | flags(stated_diffusion_used=self.uses_stated) | exact(frame_interval=self.lag)

    def zero_lag_rows(self, bound_rows: Rows) -> Rows:
        """Return the estimate at zero lag, and the noise there over the stated D's, as far as the data support them."""
        if self.recipe is None or self.has_memory or not is_irreversible(bound_rows):
            return {}
        figures, bound, rows = jackknifed(self._at_zero_lag, self.sums), bound_rows["epr_bound"], {}
        estimate = figures["epr_estimate"]
        is_precise = 0 < estimate.stderr < MOST_ERROR * estimate.value
        agrees = estimate.value >= bound.value - 2 * math.hypot(bound.stderr, estimate.stderr)
        if is_precise and agrees and figures["bend"].value <= MOST_BEND and "smooth_motion" not in bound_rows:
            rows["epr_estimate"] = estimate

        def against_stated(totals: Totals) -> Figures:
            return {"noise_over_stated": self._at_zero_lag(totals)["variance"] / self._stated_variance(totals)}

        if self.sums.attrs["states_diffusion"] and self.sums["stated"].any():
            rows |= jackknifed(against_stated, self.sums)
        return rows


def gain(first: xr.Dataset, second: xr.Dataset) -> Rows:
    """Return how far each figure of the second field exceeds the first's. The noise that the two share cancels."""
    before, after = Rates(first), Rates(second)

    def differences(first_totals: Totals, second_totals: Totals) -> Figures:
        earlier = before.figures(first_totals)
        return {name: value - earlier[name] for name, value in after.figures(second_totals).items()}

    return jackknifed(differences, first, second)
