"""The coordinates of a site, which is a particle or a whole time series, side by side in one vector."""

import dataclasses

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float

from eprflow.physics.geometry import Geometry, minimum_image
from eprflow.physics.state import State
from eprflow.physics.systems.base import System
from eprflow.physics.variables import Direction
from eprflow.storage import trajectories


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...a,...a->...", a, b)


@dataclasses.dataclass(frozen=True)
class Variables:
    """What each component of a site's coordinates is."""

    blocks: dict[str, slice]  # the components of the position x, and of any orientation g and velocity p
    periods: Float[np.ndarray, " component"]  # 0 for a component that is not periodic
    odd: Bool[np.ndarray, " component"]  # time reversal flips it
    moving: Bool[np.ndarray, " component"]  # the data show its current
    direction: slice | None  # the components of a unit vector, if there is one
    are_particles: bool  # x is then a place, and the other blocks are vectors in the same space
    from_steps: bool  # the data are steps between frames, and not recorded forces or velocities
    confinement: Geometry | None = None  # that of particles which meet walls or obstacles

    @property
    def count(self) -> int:
        return len(self.periods)

    @property
    def dimension(self) -> int:
        return self.blocks["x"].stop

    @property
    def moving_blocks(self) -> dict[str, slice]:
        return {name: components for name, components in self.blocks.items() if self.moving[components].any()}

    def joined(self, state: State) -> Float[np.ndarray, "... component"]:
        """The blocks of `state` side by side. Those that it lacks are zero."""
        values = np.zeros((*next(iter(state)).shape[:-1], self.count))
        for name in self.blocks.keys() & set(state.names):
            values[..., self.blocks[name]] = state[name]
        return values

    def split(self, values: Float[np.ndarray, "... component"]) -> State:
        return State(**{name: values[..., components] for name, components in self.blocks.items()})

    def read(self, trajectory: xr.Dataset, replica: int, frames: range) -> Float[np.ndarray, "frame site component"]:
        """The coordinates in these frames, with NaN where a site is absent."""
        region = trajectories.Region(range(replica, replica + 1), frames)
        return self.joined(trajectories.read(trajectory, region))[0]

    def difference(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """The shortest step from `before` to `after`."""
        return minimum_image(after - before, self.periods if self.periods.any() else None)

    def tangent(self, values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """`vectors` without the part that would change the length of a unit vector."""
        if self.direction is not None:
            unit, part = values[..., self.direction], vectors[..., self.direction]
            vectors = vectors.copy()
            vectors[..., self.direction] -= unit * dot(unit, part)[..., None]
        return vectors


def variables_of(system: System) -> Variables:
    """The variables of an observed system."""
    size, from_steps = system.dimension, getattr(system, "evidence", "") == "increments"
    blocks = {block.name: slice(n * size, (n + 1) * size) for n, block in enumerate(system.variables)}
    periods = np.zeros(size * len(blocks))
    periods[blocks["x"]] = 0 if system.periods is None else system.periods
    has_walls = system.has_particles and system.geometry.has_walls and not getattr(system, "open_view", False)
    return Variables(
        blocks,
        periods,
        odd=np.isin(np.arange(len(periods)), getattr(system, "velocities", ())),
        moving=np.repeat([from_steps or block.learned for block in system.variables], size),
        direction=next((blocks[block.name] for block in system.variables if isinstance(block, Direction)), None),
        are_particles=system.has_particles,
        from_steps=from_steps,
        confinement=system.geometry if has_walls else None,
    )
