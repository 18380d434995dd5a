"""The functions from which the basis is built: of a site alone, of its past and future, and of its neighbours."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from eprflow.basis.coordinates import Bumps, Modes, products
from eprflow.basis.frames import Frames
from eprflow.basis.neighbours import Links, WallShells
from eprflow.basis.variables import Layout
from eprflow.physics.neighbours import Within

# How many of the slowest angles and modes enter each kind of input.
MOST_LINEAR, MOST_IN_PRODUCTS, MOST_IN_WINDOWS, MOST_IN_WINDOW_PRODUCTS = 20, 4, 6, 2
CHAIN_REACH = 3  # bonds, along which the input "chains" sees
WIDE = "all channels"  # the input of a series that has more than MOST_LINEAR

Input = Float[np.ndarray, "axis site input"]  # scalars have one axis; sites are numbered through all frames
Named = Iterator[tuple[str, Input]]


def _across_bonds(bonds: Links, vectors: Float[np.ndarray, "site axis"]) -> Input:
    """Return the sums over each site's bonds that are linear in a vector of each site."""
    at_site, at_partner = bonds.at_both_ends(vectors)
    return bonds.totals(at_site, at_partner, bonds.sense * at_partner, bonds.along(at_site), bonds.along(at_partner))


@dataclasses.dataclass(frozen=True)
class Inputs:
    """All are of order one, in single precision. They come one at a time, since together they are large."""

    variables: Layout
    modes: Modes
    place: Int[np.ndarray, " coordinate"]  # the coordinates that the bumps are spread over
    bumps: tuple[Bumps, ...]  # from coarse to fine
    units: Float[np.ndarray, " component"]  # the typical step in each block
    sizes: Float[np.ndarray, " component"]  # the typical size of each block; for x, that of a track
    told_apart: Int[np.ndarray, " species"]  # the species that get weights of their own
    steps_differ: bool  # particles are also told apart by the size of their steps
    few: int  # the number of particles, if they are so few that each sees all others by name; or else 0
    radii: Float[np.ndarray, " shell"]  # none without neighbours
    wall_radii: Float[np.ndarray, " shell"]  # none without walls
    bond_radii: Float[np.ndarray, " shell"]  # none without bonds
    has_chains: bool  # some particle has several bonds
    reaches: Int[np.ndarray, " window"]  # the frames to either side that each window takes in
    are_relative: bool = False  # the steps are without the particles' common motion, while the places keep it

    @property
    def kind_count(self) -> int:
        return len(self.told_apart) + int(self.steps_differ)

    def kinds(self, frames: Frames) -> Float[np.ndarray, "site kind"]:
        """Numbers between −1 and 1 that tell particles apart."""
        columns = [frames.species == number for number in self.told_apart]
        if self.steps_differ:
            columns.append((1 - frames.step_size) / (1 + frames.step_size))
        return np.array(columns, np.float32).reshape(len(columns), frames.present.size).T

    def of_sites(self, frames: Frames) -> Named:
        """Scalars that need no neighbours. Those called odd change sign with the velocities, and all others do not."""
        coordinates = self.modes.coordinates(frames.values.reshape(-1, self.variables.count))
        even, odd = (coordinates[:, self.modes.slowest_coordinates(MOST_IN_PRODUCTS, flag)] for flag in (False, True))
        offsets = (frames.offsets / self.sizes[0]).astype(np.float32)
        yield "one", np.ones((1, len(coordinates), 1), np.float32)
        yield "even", coordinates[None, :, self.modes.slowest_coordinates(MOST_LINEAR, odd=False)]
        yield "odd", coordinates[None, :, self.modes.slowest_coordinates(MOST_LINEAR, odd=True)]
        yield WIDE, coordinates[None, :, self.modes.slowest_coordinates(None, odd=False)]
        yield "offsets", offsets.reshape(1, len(coordinates), -1)
        if self.few == frames.present.shape[1]:
            of_all = np.einsum("ij,fk->fijk", np.eye(self.few, dtype=np.float32), offsets.reshape(len(offsets), -1))
            yield "each other", of_all.reshape(1, len(coordinates), -1)
        yield "even products", np.concatenate([products(even), products(odd)], -1)[None]
        yield "odd products", products(even, odd)[None]
        for number, bumps in enumerate(self.bumps):
            yield f"bumps {number}", bumps(coordinates[:, self.place])[None]
        yield from self._of_windows(frames, coordinates)

    def _of_windows(self, frames: Frames, coordinates: np.ndarray) -> Named:
        mixing = self.modes.slowest_steps(MOST_IN_WINDOWS, odd=False).astype(np.float32)
        # A place that moves with the stage, times a bend, would tell which way time runs.
        count = 0 if self.are_relative else MOST_IN_WINDOW_PRODUCTS
        slowest = coordinates[:, self.modes.slowest_coordinates(count, odd=False)]
        for number, reach in enumerate(self.reaches[: frames.bends.shape[2]]):
            bends = frames.bends[:, :, number].reshape(len(coordinates), -1) @ mixing
            yield f"bends {reach}", bends[None]
            bends = bends[:, :MOST_IN_WINDOW_PRODUCTS]
            slopes = frames.slopes[:, :, number].reshape(len(coordinates), -1) @ mixing[:, :MOST_IN_WINDOW_PRODUCTS]
            squares = [products(slowest, bends), products(bends), products(slopes)]
            yield f"window products {reach}", np.concatenate(squares, -1)[None]

    def shells(self, frames: Frames) -> Links:
        pairs = Within(self.radii[-1]).pairs(
            frames.values[..., self.variables.x], frames.present, self.variables.periods
        )
        return Links(pairs, frames.present.size, self.radii)

    def bonds(self, frames: Frames) -> Links | None:
        if not (self.bond_radii.size and self.variables.bonded):
            return None
        pairs = self.variables.bonded.pairs(
            frames.values[..., self.variables.x], frames.present, self.variables.periods
        )
        return Links(pairs, frames.present.size, self.bond_radii)

    def of_bonds(self, frames: Frames, bonds: Links) -> Named:
        """Yield sums over each particle's bonds: of the bond vectors, and of the vectors that the partners carry."""
        vectors = bonds.unit * np.float32(bonds.lengths / self.bond_radii[-1])
        weighted = [vectors * weight for weight in (1, bonds.sense, *self.kinds(frames)[bonds.neighbour].T)]
        totals = bonds.totals(*weighted)
        yield "bonds", totals
        yield "bond lengths", bonds.by_shell(*weighted)
        for name, components in self.variables.carried.items():
            carried = frames.values[..., components].reshape(bonds.sites, -1) / self.sizes[components]
            yield f"bonded {name}", _across_bonds(bonds, carried)
        if self.has_chains:
            second = np.concatenate([_across_bonds(bonds, total.T) for total in totals[..., :2].transpose(2, 0, 1)], -1)
            third = bonds.totals(*(bonds.at_both_ends(total.T)[1] for total in second.transpose(2, 0, 1)))
            is_end = np.bincount(bonds.site, minlength=bonds.sites) == 1
            yield "chains", np.concatenate([np.where(is_end[:, None], totals[..., :2], 0), second, third], -1)

    def walls(self, frames: Frames) -> WallShells | None:
        if not (self.wall_radii.size and self.variables.walls):
            return None
        x = frames.values[..., self.variables.x].reshape(frames.present.size, -1)
        return WallShells(self.variables.walls, x, self.wall_radii)

    def of_walls(self, frames: Frames, walls: WallShells) -> Input:
        """The normals of the walls in each shell, and the parts of the orientation and the velocity along them."""
        others = list(self.variables.slices.values())[1:]
        vectors = (frames.values[..., block].reshape(frames.present.size, -1) / self.sizes[block] for block in others)
        return np.concatenate([walls.directions(), *map(walls.across, vectors)], -1)

    def of_neighbours(self, frames: Frames, shells: Links) -> Named:
        """Sums over each shell: of the directions to the neighbours, and of orientations and velocities."""
        directions = shells.by_shell(shells.unit)
        yield "neighbours", directions
        if self.kind_count:
            by_kind = [shells.by_shell(shells.unit * kind[shells.neighbour]) for kind in self.kinds(frames).T]
            yield "neighbours' kinds", np.concatenate(by_kind, -1)
        for name, block in list(self.variables.slices.items())[1:]:
            vectors = frames.values[..., block].reshape(shells.sites, -1) / self.sizes[block]
            at_site, at_neighbour = shells.at_both_ends(vectors)
            on_links = (at_site, at_neighbour, shells.along(at_site), shells.along(at_neighbour))
            yield f"neighbours' {name}", np.concatenate([shells.by_shell(part) for part in on_links], -1)
        for number, reach in enumerate(self.reaches[: frames.slopes.shape[2]]):
            slopes = frames.slopes[:, :, number, self.variables.x].reshape(shells.sites, -1)
            yield f"approaches {reach}", np.einsum("ask,sa->sk", directions, np.float32(slopes / self.units[0]))[None]

    def of_field(
        self, field: Float[np.ndarray, "site axis"], shells: Links, bonds: Links | None, walls: WallShells | None
    ) -> Input:
        """The force that springs to each shell would exert, if the particles were displaced by `field`.

        This is how contacts pass a push on, so each such hop lets a fit reach one neighbour further.
        """
        at_site, at_neighbour = shells.at_both_ends(field)
        of_springs = shells.by_shell(shells.along(at_neighbour - at_site))
        through_bonds = [_across_bonds(bonds, field)] if bonds else []
        return np.concatenate([of_springs, *through_bonds, *([walls.across(field)] if walls else [])], -1)
