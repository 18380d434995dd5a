"""The variables of a site, which is a particle or a whole time series, side by side in one vector."""

import dataclasses
import functools

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float

from eprflow.physics.geometry import Geometry, fractional, sides_of
from eprflow.physics.neighbours import Bonded
from eprflow.physics.state import Array, State
from eprflow.physics.systems import Observed
from eprflow.physics.systems.base import System
from eprflow.physics.variables import Direction, Variable
from eprflow.storage import trajectories


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...a,...a->...", a, b)


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each variable lies in the vector of a site's components. The position x comes first."""

    variables: tuple[Variable, ...]
    dimension: int  # the number of components of each variable
    are_particles: bool  # x is then a place, and the other variables are vectors in the same space
    from_steps: bool  # the data are steps between frames, and not recorded forces or velocities
    walls: Geometry | None  # the geometry, if the particles meet walls or obstacles
    bonded: Bonded | None

    @property
    def count(self) -> int:
        return self.dimension * len(self.variables)

    @functools.cached_property
    def slices(self) -> dict[str, slice]:
        """The components of each variable, by its name."""
        size = self.dimension
        return {variable.name: slice(n * size, (n + 1) * size) for n, variable in enumerate(self.variables)}

    @property
    def x(self) -> slice:
        return self.slices["x"]

    @property
    def carried(self) -> dict[str, slice]:
        """The vectors that a particle carries beside its position, such as its orientation and its velocity."""
        return {name: components for name, components in self.slices.items() if name != "x"}

    @property
    def moving(self) -> dict[str, slice]:
        """The variables whose current the data show."""
        return {each.name: self.slices[each.name] for each in self.variables if self.from_steps or each.learned}

    @property
    def unit_vectors(self) -> list[slice]:
        return [self.slices[variable.name] for variable in self.variables if isinstance(variable, Direction)]

    @functools.cached_property
    def odd(self) -> Bool[np.ndarray, " component"]:
        """The components to flip when steps run backwards. A recorded drift is never reversed, so it needs none."""
        return np.concatenate([each.odd_components(self.dimension) for each in self.variables]) & self.from_steps

    @property
    def periods(self) -> Array | None:
        """The periods of x, as `eprflow.physics.geometry` describes them."""
        return self.variables[0].periods

    @functools.cached_property
    def is_periodic(self) -> Bool[np.ndarray, " component"]:
        is_periodic = np.zeros(self.count, bool)
        if self.periods is not None:
            is_periodic[self.x] = sides_of(self.periods) > 0
        return is_periodic

    @property
    def phases(self) -> Float[np.ndarray, "component angle"]:
        """The matrix that turns the components into an angle in radians for each period."""
        phases = np.zeros((self.count, self.count))
        if self.periods is not None:
            phases[self.x, self.x] = fractional(2 * np.pi * np.eye(self.dimension), self.periods)
        return phases[:, self.is_periodic]

    def joined(self, state: State) -> Float[np.ndarray, "... component"]:
        """Return the variables of `state` side by side. A variable that the state lacks is zero."""
        values = np.zeros((*next(iter(state)).shape[:-1], self.count))
        for name in self.slices.keys() & set(state.names):
            values[..., self.slices[name]] = state[name]
        return values

    def split(self, values: Float[np.ndarray, "... component"]) -> State:
        return State(**{name: values[..., components] for name, components in self.slices.items()})

    def read(self, trajectory: xr.Dataset, replica: int, frames: range) -> Float[np.ndarray, "frame site component"]:
        """Return the components in these frames, with NaN where a site is absent."""
        region = trajectories.Region(range(replica, replica + 1), frames)
        return self.joined(trajectories.read(trajectory, region))[0]

    def increments(self, values: Float[np.ndarray, "frame site component"]) -> np.ndarray:
        """Return the shortest step from each frame to the next."""
        paths = self.split(values)
        steps = [each.increment(paths[each.name][:-1], paths[each.name][1:]) for each in self.variables]
        return np.concatenate(steps, -1)

    def tangent(self, values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Return `vectors` without the part that would change the length of a unit vector."""
        for components in self.unit_vectors:
            unit, part = values[..., components], vectors[..., components]
            vectors = vectors.copy()
            vectors[..., components] -= unit * dot(unit, part)[..., None]
        return vectors


Variables = Layout


def layout_of(system: System) -> Layout:
    """Return the layout of an observed system's variables."""
    assert isinstance(system, Observed)
    has_walls = system.has_particles and system.geometry.has_walls and not system.open_view
    return Layout(
        system.variables,
        system.dimension,
        are_particles=system.has_particles,
        from_steps=system.evidence == "increments",
        walls=system.geometry if has_walls else None,
        bonded=None if system.bonds is None else Bonded(system.bonds),
    )
