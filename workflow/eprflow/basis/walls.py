"""Sums over the walls and obstacles near each particle, in shells of distance, as for neighbours."""

import numpy as np
from jaxtyping import Float

from eprflow.physics.geometry import Geometry

SHARES = (0.01, 0.15, 0.4, 0.65, 0.85, 1.0)  # of the particles near a wall, that lie within each radius
FEWEST = 30  # of those particles in the sample


def wall_radii(geometry: Geometry, x: Float[np.ndarray, "site axis"], reach: float) -> Float[np.ndarray, " shell"]:
    """Radii that suit a sample of positions. There are none if hardly any particle comes within `reach` of a wall."""
    distances = geometry.to_walls(x).distance.min(-1)
    near = distances[distances < reach]
    radii = np.unique(np.quantile(near, SHARES)) if len(near) >= FEWEST else np.empty(0)
    return radii if len(radii) > 1 else np.empty(0)


class WallShells:
    """A wall belongs in part to the shell on either side of it, and fades out towards the last radius."""

    def __init__(self, geometry: Geometry, x: Float[np.ndarray, "site axis"], radii: np.ndarray) -> None:
        distances, normals = geometry.to_walls(x)
        place = np.asarray(np.interp(distances, radii, np.arange(len(radii))))
        self.shares = np.maximum(1 - np.abs(place[..., None] - np.arange(len(radii) - 1)), 0).astype(np.float32)
        self.normals = normals.astype(np.float32)

    def directions(self) -> Float[np.ndarray, "axis site shell"]:
        return np.einsum("swk,swa->ask", self.shares, self.normals)

    def across(self, vectors: Float[np.ndarray, "site axis"]) -> Float[np.ndarray, "axis site shell"]:
        """The part of each site's vector that points into a wall, or away from it."""
        overlaps = np.einsum("swa,sa->sw", self.normals, vectors.astype(np.float32))
        return np.einsum("swk,swa->ask", self.shares * overlaps[..., None], self.normals)
