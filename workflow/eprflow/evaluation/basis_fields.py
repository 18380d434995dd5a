"""Per-particle velocities and entropy production rates from a basis model."""

import functools
import warnings
from collections.abc import Iterator

import numpy as np
import xarray as xr
from jaxtyping import Float, Int
from scipy.sparse import csr_array
from scipy.sparse.linalg import matrix_power
from scipy.spatial import cKDTree

from eprflow.basis.assessing import estimator_of
from eprflow.basis.estimators import Estimator
from eprflow.basis.frames import Frames, lone_frames
from eprflow.basis.inputs import CHAIN_REACH
from eprflow.basis.model import BasisModel
from eprflow.basis.neighbours import adjacency
from eprflow.basis.stretches import STRETCH_SIZE, in_parts
from eprflow.basis.variables import dot
from eprflow.physics.geometry import wrap
from eprflow.physics.neighbours import pairs_within
from eprflow.physics.state import State
from eprflow.physics.systems.base import System
from eprflow.physics.variables import Variable
from eprflow.storage.trajectories import Region

NUDGE = 0.05  # of a typical step: how far a coordinate is moved for a derivative
FAST_COLOURS = 6
NOTICEABLE = 0.02  # the share of the EPR, from which on the lack of the other frames is worth a warning
ENOUGH_FRAMES = 100  # to know a track's step size, its mean position and its windows

Fields = dict[str, np.ndarray]


def _greedy_colours(conflicts: csr_array) -> Int[np.ndarray, " site"]:
    """Give each site in turn the lowest colour that no site in conflict with it has."""
    colours = np.full(conflicts.shape[0], -1)
    for site, others in enumerate(np.split(conflicts.indices, conflicts.indptr[1:-1])):
        colours[site] = np.setdiff1d(np.arange(len(others) + 1), colours[others])[0]
    return colours


class BasisFields:
    """Evaluates one model on one system. Given the `trajectory`, it knows what each track does in other frames."""

    def __init__(self, model: BasisModel, system: System, trajectory: xr.Dataset | None) -> None:
        self.model, self.system, self.trajectory = model, system, trajectory
        self.inputs = model.basis_for(system).inputs
        self.variables, rows = self.inputs.variables, model.rows
        # The local EPR is scaled so that its mean is the bound.
        self.scale = rows["epr_bound"].value / rows["epr_learned"].value if rows["epr_learned"].value > 0 else 0.0
        share = model.card["share_from_other_frames"]
        known = 1 if trajectory is None else trajectory.sizes["frame"]
        if share > NOTICEABLE and known < min(ENOUGH_FRAMES, model.card["trained_on"][0]["frames"]):
            warnings.warn(
                "this model also looks at earlier and later frames of each track, which it was not given, so its fields"
                " here are rough. Evaluate a longer piece of the trajectory, and pick the frames from the result",
                stacklevel=3,
            )
        if not share or known == 1:
            self.trajectory = None

    @functools.cached_property
    def _estimator(self) -> Estimator:
        assert self.trajectory is not None
        return estimator_of(self.model, self.trajectory)

    def _frames(self, state: State, region: Region | None) -> Iterator[Frames]:
        if self.trajectory is None or region is None:
            frames = lone_frames(self.variables.joined(state), self.system.particles.species, self.variables.dimension)
            yield from map(frames.part, in_parts(*frames.present.shape))
            return
        stride = region.frames.step
        count = max(STRETCH_SIZE // (self.system.n_particles * stride), 1)
        for replica in region.replicas:
            for first in range(0, len(region.frames), count):
                wanted = region.frames[first : first + count]
                frames = self._estimator.frames(replica, range(wanted[0], wanted[-1] + 1), self.model.reaches)
                yield frames.part(slice(None, None, stride))

    def _force_and_velocity(self, frames: Frames) -> tuple[np.ndarray, np.ndarray]:
        return self.model.diffusion.force_and_velocity(self.inputs, frames, self.model.field(self.system, frames))

    def _colours(self, frames: Frames, divergence: str) -> Int[np.ndarray, "frame site"]:
        """Particles of one colour are nudged together. For an exact result they must not affect each other."""
        colours: np.ndarray = np.zeros(frames.present.shape, int)
        if divergence == "probe" or colours.shape[1] == 1:
            return colours
        if divergence == "exact" and (self.inputs.few or self.model.refinement) or colours.shape[1] <= FAST_COLOURS:
            return colours + np.arange(colours.shape[1])
        for frame, present in enumerate(frames.present):
            x = frames.values[frame, :, self.variables.x]
            if divergence == "fast":  # a k-d tree lists close particles in a row, so they get different colours
                order = cKDTree(wrap(x[present], self.variables.periods), balanced_tree=False).indices
                colours[frame, np.flatnonzero(present)[order]] = np.arange(len(order)) % FAST_COLOURS
            else:
                colours[frame] = _greedy_colours(self._influences(np.where(present[:, None], x, np.nan)))
        return colours

    def _influences(self, x: Float[np.ndarray, "site axis"]) -> csr_array:
        """Return which particles affect each other's field."""
        hops, reach, bonded = len(self.model.basis.hops), self.inputs.radii.max(initial=0), self.variables.bonded
        if not bonded:
            return adjacency(len(x), *pairs_within(x, self.variables.periods, (hops + 1) * reach))
        bonds = adjacency(len(x), *bonded.bonds.T)
        one_hop = bonds + adjacency(len(x), *pairs_within(x, self.variables.periods, reach))
        influences = one_hop + matrix_power(bonds, CHAIN_REACH)
        for _ in range(hops):
            influences = one_hop @ influences
        return influences + influences.T

    def _nudges(self, block: Variable) -> Float[np.ndarray, " axis"]:
        components, diffusion = self.variables.slices[block.name], self.model.diffusion
        if not diffusion.lag:  # the virtual steps of a recorded drift are that small already
            return self.inputs.units[components]
        variances = np.einsum("spaa->a", diffusion.tensors)[components] / np.prod(diffusion.tensors.shape[:2])
        return NUDGE * np.sqrt(2 * diffusion.lag * np.where(variances > 0, variances, 1))

    def _divergence(
        self,
        frames: Frames,
        velocity: np.ndarray,
        block: Variable,
        colours: np.ndarray,
        rng: np.random.Generator | None,
    ) -> Float[np.ndarray, "frame site"]:
        """∇_i·v_i in one block, by finite differences. With `rng`, random signs make the other nudges cancel."""
        components, lengths = self.variables.slices[block.name], self._nudges(block)
        here = np.where(frames.present[..., None], frames.values[..., components], 1)
        directions = block.directions(here)
        if rng is not None:
            directions = directions * rng.choice([-1.0, 1.0], (*directions.shape[:-1], 1))
            directions = directions if colours.any() else directions.sum(0, keepdims=True)
        total = np.zeros(frames.present.shape)
        for colour in range(colours.max() + 1):
            for direction in directions * (frames.present & (colours == colour))[..., None]:
                values = frames.values.copy()
                values[..., components] += (block.onto(here + lengths * direction) - here) * direction.any(-1)[
                    ..., None
                ]
                moved = frames._replace(values=values)
                if block.name == "x" and frames.offsets.any():
                    moved = moved._replace(offsets=frames.offsets + lengths * direction)
                change = self._force_and_velocity(moved)[1][..., components] - velocity[..., components]
                total += dot(change, direction / lengths)
        return total

    def _of_frames(self, frames: Frames, divergence: str | None, rng: np.random.Generator) -> Fields:
        force, velocity = self._force_and_velocity(frames)
        local, moving = self.scale * force * velocity, self.variables.moving
        local[..., 0] += local[..., -1]  # what a series' velocities give with the passing of time
        fields = {f"v_{name}": velocity[..., components] for name, components in moving.items()}
        fields |= {f"epr_total_{name}": local[..., components].sum(-1) for name, components in moving.items()}
        fields["epr_total"] = np.sum([fields[f"epr_total_{name}"] for name in moving], 0)
        if not self.variables.are_particles:
            fields["thermodynamic_force"] = self.scale * force[..., :-1]
        if divergence:
            colours = self._colours(frames, divergence)
            is_exact = divergence == "exact" or (divergence == "fast" and not colours.any())
            for name in moving:
                block = self.system.variable(name)
                fields[f"div_v_{name}"] = self._divergence(frames, velocity, block, colours, None if is_exact else rng)
            fields["epr_system"] = np.sum([fields[f"div_v_{name}"] for name in moving], 0)
        for values in fields.values():
            values[~frames.present] = np.nan
        return fields

    def __call__(self, state: State, region: Region | None, divergence: str | None, seed: int, first: int) -> Fields:
        """The fields of `state`, which is that of `region`, on (sample, particle[, axis])."""
        rng = np.random.default_rng([seed, 1, first])
        parts = [self._of_frames(frames, divergence, rng) for frames in self._frames(state, region)]
        return {name: np.concatenate([part[name] for part in parts], dtype=np.float32) for name in parts[0]}
