"""What counts as one particle, and how the particles differ: rigid bodies, species and radii."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from eprflow.config.data import NONE, Data
from eprflow.errors import EprflowError
from eprflow.physics.species import Particles
from eprflow.reading.stacks import Stack, in_3d, note

SAME_SIZE = 0.01  # relative
DEFAULT_RADIUS = 1.0
MOST_SPECIES = 16
RIGID = 0.005  # the share of a molecule's size by which the distances within it may change
ALIKE = "and all take the same parameters; list them as species"


class Bodies:
    """Groups of particles that each become one particle. A free particle is a group of one.

    A group takes the id of its leader, which is its particle with the lowest id. In HOOMD, that is the central one.
    """

    def __init__(self, start: Stack, settings: Data) -> None:
        """`start` is a run's first frame, with the particles in order of their ids."""
        self.settings, self.has_centres = settings, start.has_centres
        labels = np.where(start.bodies < 0, -1 - np.arange(start.n_particles), start.bodies)
        _, firsts, groups = np.unique(labels, return_index=True, return_inverse=True)
        self.leaders, self.group_of = np.unique(firsts[groups], return_inverse=True)
        self.order = np.argsort(self.group_of, kind="stable")  # by group, with the leader first
        self.sizes = np.bincount(self.group_of)
        self.starts = np.cumsum(self.sizes) - self.sizes  # of the groups within `order`
        self.n_bodies = int(np.count_nonzero(self.sizes > 1))

    def _sums(self, ordered: np.ndarray) -> np.ndarray:
        return np.add.reduceat(ordered, self.starts, axis=1)

    def _means(self, ordered: np.ndarray) -> np.ndarray:
        return self._sums(ordered) / self.sizes[:, None]

    def _offsets(self, stack: Stack) -> np.ndarray:
        """Return the vectors from each leader to its particles, in `order`, summed from one particle to the next."""
        x = stack.x[:, self.order].astype(float)
        path = np.cumsum(stack.nearest_images(np.diff(x, axis=1, prepend=x[:, :1])), axis=1)
        return path - np.repeat(path[:, self.starts], self.sizes, axis=1)

    def count_rigid(self, samples: Sequence[Stack]) -> int:
        """Count the bodies whose particles keep their distances from the leader and the centre in these frames."""
        offsets = np.concatenate([self._offsets(frame) for frame in samples])
        arms = offsets - np.repeat(self._means(offsets), self.sizes, axis=1)
        distances = np.linalg.norm([offsets, arms], axis=-1)  # on (kind, frame, particle)
        change = np.maximum.reduceat(np.ptp(distances, axis=1).max(0), self.starts)
        size = np.maximum.reduceat(distances[0, 0], self.starts)
        return int(np.count_nonzero(change < RIGID * size))

    def reduced(self, stack: Stack) -> Stack:
        """Return one particle for each group. It has the group's total force, and its torque about its centre."""
        if stack.n_particles != len(self.order):
            return stack  # `Recording` refuses such a frame when its turn comes
        fields: dict[str, Any] = {}
        leaders, arms, torque = stack.take_particles(self.leaders), self._offsets(stack), None
        if not self.has_centres:
            if not self.settings.orientation:
                axes = arms[:, self.starts + self.sizes - 1]
                axes[:, self.sizes == 1, 0] = 1  # a free particle has no axis, so it never turns
                length = np.linalg.norm(axes, axis=-1, keepdims=True)
                fields["orientation"] = axes / np.where(length > 0, length, 1)
            if stack.velocity is not None:
                fields["velocity"] = self._means(stack.velocity[:, self.order])
            if stack.types is not None:
                fields["types"] = np.array([*map("-".join, np.split(stack.types[self.order], self.starts[1:]))])
            centres = self._means(arms)
            fields["x"] = leaders.x + centres
            arms -= np.repeat(centres, self.sizes, axis=1)
        if stack.force is not None:
            force = stack.force[:, self.order]
            fields["force"] = self._sums(force)
            if self.settings.torque not in ((), NONE):
                is_3d = force.shape[-1] == 3 and (stack.torque is None or stack.torque.shape[-1] == 3)
                kept = slice(None) if is_3d else slice(-1, None)
                moments = np.cross(in_3d(arms), in_3d(force))[..., kept]
                torque = self._sums(moments if stack.torque is None else moments + stack.torque[:, self.order, kept])
        return leaders._replace(**fields, torque=torque)


def rigid_bodies(start: Stack, samples: Sequence[Stack], settings: Data) -> Bodies | None:
    """Return the bodies to be reduced to single particles, if the file or `data.rigid` declares any.

    `start` is a run's first frame, and `samples` are a few of its frames, by which rigidity is judged.
    """
    where = settings.path
    bodies = None if start.bodies is None else Bodies(start, settings)
    if bodies is None or not bodies.n_bodies:
        if settings.rigid and not start.has_centres:
            raise EprflowError(
                f"{where}: `data.rigid` is set, but no two particles share a molecule. Dump the column `mol`"
            )
        return None
    count, n_free = bodies.n_bodies, len(bodies.sizes) - bodies.n_bodies
    summary = f"{start.n_particles:,} particles were reduced to {count:,} rigid bodies and {n_free:,} free particles"
    if start.torque is not None and start.force is None and (bodies.has_centres or settings.rigid):
        note(f"{where}: the torques were not read, since the torque on a body also needs the forces on its particles")
    if bodies.has_centres:
        note(f"{where}: {summary}. Each body is its central particle")
        return bodies
    samples = [frame for frame in samples if frame.n_particles == start.n_particles]
    n_rigid = bodies.count_rigid(samples) if len(samples) > 1 else None
    if not settings.rigid:
        if n_rigid is not None and 2 * n_rigid > count:
            note(
                f"{where}: {n_rigid:,} of the {count:,} molecules keep their shape, so their atoms do not move"
                " independently. Set `data.rigid` to true, to count each molecule once"
            )
        return None
    heading = "" if settings.orientation else ", and points from its lowest id to its highest"
    note(f"{where}: {summary}. Each body lies at the mean of its atoms{heading}")
    if n_rigid is not None and n_rigid < count:
        note(f"{where}: {count - n_rigid:,} of the molecules change their shape, and that motion is left out")
    return bodies


def _species(start: Stack, physics: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Return the stated species, or else one species for each type if there are several types."""
    labels = [] if start.types is None else np.unique(start.types).tolist()
    if stated := physics.get("species"):
        listed = [entry["type"] for entry in stated]
        if sorted(listed) != labels:
            raise EprflowError(
                f"{start.where}: has the types {', '.join(labels) or 'of no particle'}, but system.species lists"
                f" {', '.join(listed)}. Give each type in the file one species"
            )
        return [dict(entry) for entry in stated]
    if len(labels) > MOST_SPECIES:
        raise EprflowError(f"{start.where}: has {len(labels)} types of particle; the limit is {MOST_SPECIES}")
    if len(labels) < 2:
        return []
    note(f"the data have {len(labels)} types of particle, {ALIKE}")
    return [{"name": f"type{number + 1}", "type": label} for number, label in enumerate(labels)]


def describe_particles(
    start: Stack, physics: Mapping[str, Any], has_turned: np.ndarray
) -> tuple[dict[str, Any], Particles | None]:
    """Return the attributes that say how the particles differ, and each particle's species and radius if they do.

    `start` is a run's first frame. `has_turned` says for each particle whether its orientation ever changed.
    """
    species = _species(start, physics)
    attributes: dict[str, Any] = {"n_types": len(species)} if species and not physics.get("species") else {}
    numbers = np.zeros(start.n_particles, np.int32)
    radius = np.full(start.n_particles, physics.get("radius", DEFAULT_RADIUS), np.float32)
    sizes_differ = start.radii is not None and np.ptp(start.radii) > SAME_SIZE * start.radii.max()
    if sizes_differ:
        radius = start.radii.astype(np.float32)
        note(f"the particles' sizes differ (radii {radius.min():.3g} to {radius.max():.3g}), and each keeps its radius")
    for number, entry in enumerate(species):
        members = start.types == entry["type"]
        numbers[members], entry["share"] = number, float(members.mean())
        radius[members] = entry.get("radius", radius[members])
        if "n_types" in attributes and not has_turned[members].any() and physics.get("system") != "aoup":
            entry |= {"gamma": 0.0, "v0": 0.0}
    if not radius.min() > 0:
        raise EprflowError(f"{start.where}: some radii are not positive; state each species' `radius`")
    if sizes_differ or any("radius" in entry for entry in species):
        attributes["radius_range"] = [float(radius.min()), float(radius.max())]
    attributes |= {"species": species} if species else {}
    return attributes, Particles(numbers, radius) if attributes else None
