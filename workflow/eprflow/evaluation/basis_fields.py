"""Each particle's current velocity v, its local EPR and the divergence of v, from a basis model."""

import warnings
from collections.abc import Iterator

import numpy as np
import xarray as xr
from jaxtyping import Float, Int
from scipy.sparse import csr_array
from scipy.sparse.linalg import matrix_power
from scipy.spatial import cKDTree

from eprflow.basis.features import CHAIN_REACH
from eprflow.basis.fitting import estimator_of
from eprflow.basis.frames import STRETCH_SIZE, Frames, Stretch, dot, in_parts, lone_frames
from eprflow.basis.model import BasisModel
from eprflow.basis.neighbours import adjacency
from eprflow.physics.geometry import wrap
from eprflow.physics.neighbours import pairs_within
from eprflow.physics.state import State
from eprflow.physics.systems.base import System
from eprflow.physics.variables import Variable
from eprflow.storage.trajectories import Region

NUDGE = 0.05  # the share of a typical step by which a component is moved for a derivative
FAST_COLOURS = 6
NOTICEABLE = 0.02  # the lack of other frames is worth a warning if this share of the EPR rests on them
ENOUGH_FRAMES = 100  # so many frames show a track's step size, its mean position and its windows

Fields = dict[str, np.ndarray]


def _greedy_colours(conflicts: csr_array) -> Int[np.ndarray, " site"]:
    """Give each site in turn the lowest colour that no site in conflict with it has."""
    colours = np.full(conflicts.shape[0], -1)
    for site, others in enumerate(np.split(conflicts.indices, conflicts.indptr[1:-1])):
        counts = np.bincount(colours[others] + 1, minlength=len(others) + 2)[1:]
        colours[site] = np.argmin(counts)
    return colours


class BasisFields:
    """Evaluates a basis model on snapshots.

    The velocity is v = D F, for the fitted field F and the local diffusion tensor D. The local EPR is F·v, scaled so
    that its mean is the bound. The system EPR is ∇·v, by finite differences.

    The `system` gives the box and the bonds of the snapshots. The `trajectory` that they come from, if any, gives the
    earlier and later frames that some terms need.
    """

    def __init__(self, model: BasisModel, system: System, trajectory: xr.Dataset | None) -> None:
        self.model, self.system = model, system
        self.scales = model.basis_for(system).scales
        self.layout, rows = self.scales.layout, model.rows
        self.to_bound = rows["epr_bound"].value / rows["epr_learned"].value if rows["epr_learned"].value > 0 else 0.0
        share = model.card["share_from_other_frames"]
        frame_count = 1 if trajectory is None else trajectory.sizes["frame"]
        if share > NOTICEABLE and frame_count < min(ENOUGH_FRAMES, model.card["trained_on"][0]["frames"]):
            warnings.warn(
                "this model also uses earlier and later frames of each track, and too few were given, so its fields"
                " here are rough. Evaluate a longer piece of the trajectory, and pick the frames from the result",
                stacklevel=3,
            )
        self.estimator = estimator_of(model, trajectory) if trajectory and share and frame_count > 1 else None

    def _frames(self, state: State, region: Region | None) -> Iterator[Frames]:
        if self.estimator is None or region is None:
            frames = lone_frames(self.layout.joined(state), self.system.particles.species, self.layout.dimension)
            yield from map(frames.part, in_parts(*frames.present.shape))
            return
        stride = region.frames.step
        count = max(STRETCH_SIZE // (self.system.n_particles * stride), 1)
        for replica in region.replicas:
            for first in range(0, len(region.frames), count):
                wanted = region.frames[first : first + count]
                moves = self.estimator.moves(Stretch(0, replica, range(wanted[0], wanted[-1])), self.model.reaches)
                yield moves.frames.part(slice(None, None, stride))

    def _force_and_velocity(self, frames: Frames) -> tuple[np.ndarray, np.ndarray]:
        return self.model.diffusion.force_and_velocity(self.scales, frames, self.model.field(self.system, frames))

    def _influences(self, x: Float[np.ndarray, "site axis"]) -> csr_array:
        """Return which particles affect each other's field."""
        hops, reach, periods = len(self.model.basis.hops), self.scales.radii.max(initial=0), self.layout.periods
        if not self.layout.bonded:
            return adjacency(len(x), *pairs_within(x, periods, (hops + 1) * reach))
        bonds = adjacency(len(x), *self.layout.bonded.bonds.T)
        one_hop = bonds + adjacency(len(x), *pairs_within(x, periods, reach))
        influences = one_hop + matrix_power(bonds, CHAIN_REACH)
        for _ in range(hops):
            influences = one_hop @ influences
        return influences + influences.T

    def _colours(self, frames: Frames, divergence: str) -> Int[np.ndarray, "frame site"]:
        """Group the particles that are nudged together. For an exact result they must not affect each other."""
        colours: np.ndarray = np.zeros(frames.present.shape, int)
        if divergence == "probe":
            return colours
        all_interact = self.scales.few or self.model.refinement
        if colours.shape[1] <= FAST_COLOURS or (divergence == "exact" and all_interact):
            return colours + np.arange(colours.shape[1])
        for frame, present in enumerate(frames.present):
            x = frames.values[frame, :, self.layout.x]
            if divergence == "fast":  # a k-d tree lists close particles in a row, so they get different colours
                order = cKDTree(wrap(x[present], self.layout.periods), balanced_tree=False).indices
                colours[frame, np.flatnonzero(present)[order]] = np.arange(len(order)) % FAST_COLOURS
            else:
                colours[frame] = _greedy_colours(self._influences(np.where(present[:, None], x, np.nan)))
        return colours

    def _nudges(self, components: slice) -> Float[np.ndarray, " axis"]:
        diffusion = self.model.diffusion
        if not diffusion.lag:  # the virtual steps of a recorded drift are small enough already
            return self.scales.units[components]
        variances = np.einsum("spaa->a", diffusion.tensors)[components] / np.prod(diffusion.tensors.shape[:2])
        return NUDGE * np.sqrt(2 * diffusion.lag * np.where(variances > 0, variances, 1))

    def _divergence(
        self,
        frames: Frames,
        velocity: np.ndarray,
        variable: Variable,
        colours: np.ndarray,
        rng: np.random.Generator | None,
    ) -> Float[np.ndarray, "frame site"]:
        """Return ∇_i·v_i for one variable. With `rng`, random signs make the other nudges cancel on average."""
        components = self.layout.slices[variable.name]
        lengths = self._nudges(components)
        here = np.where(frames.present[..., None], frames.values[..., components], 1)
        directions = variable.directions(here)
        if rng is not None:
            directions = directions * rng.choice([-1.0, 1.0], (*directions.shape[:-1], 1))
            directions = directions if colours.any() else directions.sum(0, keepdims=True)
        total = np.zeros(frames.present.shape)
        for colour in range(colours.max() + 1):
            is_nudged = (frames.present & (colours == colour))[..., None]
            for direction in np.where(is_nudged, directions, 0):
                moved = frames._replace(values=frames.values.copy())
                moved.values[..., components] += np.where(
                    is_nudged, variable.onto(here + lengths * direction) - here, 0
                )
                if variable.name == "x" and frames.offsets.any():
                    moved = moved._replace(offsets=frames.offsets + lengths * direction)
                change = self._force_and_velocity(moved)[1][..., components] - velocity[..., components]
                total += dot(change, direction / lengths)
        return total

    def _fields(self, frames: Frames, divergence: str | None, rng: np.random.Generator) -> Fields:
        force, velocity = self._force_and_velocity(frames)
        local, moving = self.to_bound * force * velocity, self.layout.moving
        local[..., 0] += local[..., -1]  # the part that a series' velocities give together with the elapsed time
        fields = {f"v_{name}": velocity[..., components] for name, components in moving.items()}
        fields |= {f"epr_total_{name}": local[..., components].sum(-1) for name, components in moving.items()}
        fields["epr_total"] = np.sum([fields[f"epr_total_{name}"] for name in moving], 0)
        if not self.layout.are_particles:
            fields["thermodynamic_force"] = self.to_bound * force[..., :-1]
        if divergence:
            colours = self._colours(frames, divergence)
            is_exact = divergence == "exact" or (divergence == "fast" and not colours.any())
            signs = None if is_exact else rng
            for name in moving:
                fields[f"div_v_{name}"] = self._divergence(frames, velocity, self.system.variable(name), colours, signs)
            fields["epr_system"] = np.sum([fields[f"div_v_{name}"] for name in moving], 0)
        for values in fields.values():
            values[~frames.present] = np.nan
        return fields

    def __call__(self, state: State, region: Region | None, divergence: str | None, seed: int, first: int) -> Fields:
        """Return the fields on (sample, particle[, axis]), for the snapshots `state` that lie at `region`.

        The `divergence` is "exact", "fast", "probe" or None. The numbers `seed` and `first` fix its random signs.
        """
        rng = np.random.default_rng([seed, 1, first])
        parts = [self._fields(frames, divergence, rng) for frames in self._frames(state, region)]
        return {name: np.concatenate([part[name] for part in parts], dtype=np.float32) for name in parts[0]}
