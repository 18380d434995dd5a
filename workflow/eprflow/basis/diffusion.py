"""The local diffusion tensor D, which turns a thermodynamic force F into the velocity v = D F and the local EPR F·D F.

The bound from steps does not rest on D. Here D only says how the bound is shared out among places and particles.
"""

import dataclasses
import itertools

import numpy as np
import scipy.linalg
from jaxtyping import Float

from eprflow.basis.estimators import Estimator
from eprflow.basis.frames import Frames, Layout, dot
from eprflow.basis.sampling import Sample, Scales, slow_modes

PRIOR_STEPS = 50  # every place is given so many more steps with the mean tensor
MOST_DRIFT = 0.5  # at most this share of a step's mean square is taken for drift
ENOUGH_FOR_NOISE = 5000  # the steps that are needed to measure localisation noise
LEAST_REAL = 0.1  # at least this share of a step's mean square is taken for motion, and not for localisation noise
UNEVEN_NOISE = 1.25  # localisation noise changes the field if those shares differ by this factor between directions
MOST_COMPONENTS = 8  # up to this many, the tensor may depend on the place


def _places(scales: Scales, values: np.ndarray, count: int) -> Float[np.ndarray, "site place"]:
    """Return the share of each site that belongs to each of `count` places, which are the finest bumps."""
    if count == 1:
        return np.ones((len(values), 1), np.float32)
    return scales.bumps[-1](scales.modes.coordinates(values)[:, scales.place])


def _step_factors(scales: Scales, step_size: np.ndarray) -> Float[np.ndarray, "site component+1"]:
    """Return the length of each site's steps, over the typical length."""
    factors = np.ones((len(step_size), scales.layout.count + 1))
    if scales.steps_differ:
        factors[:, scales.layout.x] = np.sqrt(step_size)[:, None]
    return factors


@dataclasses.dataclass(frozen=True)
class Diffusion:
    tensors: Float[np.ndarray, "species place component+1 component+1"]
    lag: float  # the duration of the steps from which the tensors were measured, or 0 if they are stated

    def force_and_velocity(self, scales: Scales, frames: Frames, fitted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return D⁻¹v and v, on (frame, site, component + 1) like the `fitted` field.

        Steps show the tensor D + τ v vᵀ/2, and the solve gives the inverse of that tensor times v. So their product is
        v, and the Sherman-Morrison formula gives D⁻¹v. This matters where the drift in a step rivals the noise.
        """
        velocity = self._times(scales, frames, fitted)
        drift_share = np.minimum(self.lag * dot(fitted, velocity) / 2, MOST_DRIFT)
        return fitted / (1 - drift_share[..., None]), velocity

    def means(self, layout: Layout) -> dict[str, Float[np.ndarray, " species"]]:
        """Return the diffusion coefficient of each variable, averaged over places and axes."""
        diagonals = np.einsum("spaa->spa", self.tensors)
        return {name: diagonals[..., components].mean((1, 2)) for name, components in layout.slices.items()}

    def _times(self, scales: Scales, frames: Frames, fields: np.ndarray) -> np.ndarray:
        values, species = frames.values.reshape(-1, scales.layout.count), frames.species.ravel()
        factors = _step_factors(scales, frames.step_size.ravel())
        scaled, product = fields.reshape(factors.shape) * factors, np.empty(factors.shape)
        for number, tensors in enumerate(self.tensors):
            rows = np.flatnonzero(species == number) if len(self.tensors) > 1 else slice(None)
            if len(tensors) == 1:
                product[rows] = scaled[rows] @ tensors[0]
            else:
                local = np.tensordot(_places(scales, values[rows], len(tensors)), tensors, 1)
                product[rows] = np.einsum("sab,sb->sa", local, scaled[rows])
        return scales.layout.tangent(frames.values, (product * factors).reshape(fields.shape))


def stated_diffusion(estimator: Estimator) -> Float[np.ndarray, "species component+1"]:
    """Return the diagonal of the D that the system states, with 0 where it states none."""
    system, layout = estimator.system, estimator.layout
    diagonal = np.zeros((max(len(system.species), 1), layout.count + 1))
    for variable in system.learned_variables:
        by_particle = np.broadcast_to(variable.diffusion, (system.n_particles, 1))
        diagonal[estimator.species, layout.slices[variable.name]] = by_particle
    return diagonal


def local_diffusion(scales: Scales, estimator: Estimator, sample: Sample) -> Diffusion:
    """Return the stated D for a recorded drift, and for steps Δ the mean of ΔΔᵀ/2τ near each place.

    That mean includes localisation noise. But the field is fitted to the same steps, so the noise cancels in v.
    """
    layout, species, stated = scales.layout, sample.sites.species[0], stated_diffusion(estimator)
    if not layout.from_steps:
        return Diffusion(np.stack([np.diag(diagonal) for diagonal in stated])[:, None], lag=0.0)
    is_local = scales.bumps and layout.count <= MOST_COMPONENTS
    places = _places(scales, sample.sites.values[0], len(scales.bumps[-1].centres) if is_local else 1)
    steps = sample.steps / _step_factors(scales, sample.sites.step_size[0]) / np.sqrt(2 * estimator.lag)
    tensors = np.zeros((len(stated), places.shape[1], steps.shape[1], steps.shape[1]))
    for number, components in itertools.product(np.unique(species), [*layout.slices.values(), slice(-1, None)]):
        alike, shares = steps[species == number, components], places[species == number]
        prior = PRIOR_STEPS * alike.T @ alike / len(alike)
        local = np.array([((alike.T * share) @ alike + prior) / (share.sum() + PRIOR_STEPS) for share in shares.T])
        if components in layout.unit_vectors:  # a unit vector diffuses equally in all directions across it
            local = np.einsum("paa,bc->pbc", local, np.eye(layout.dimension)) / (layout.dimension - 1)
        tensors[number, :, components, components] = local
    return Diffusion(tensors, estimator.lag)


def denoising_matrix(layout: Layout, sample: Sample) -> Float[np.ndarray, "component+1 component+1"] | None:
    """Return the matrix that turns a fitted field into the field that data without localisation noise would give.

    Such noise adds to the mean square step, and takes as much from the covariance of consecutive steps. It changes the
    best field only if it is a different share of the steps in different directions. Otherwise this returns None.
    """
    is_followed = sample.later_steps[:, -1] > 0
    if layout.count > MOST_COMPONENTS or is_followed.sum() < ENOUGH_FOR_NOISE:
        return None
    steps, later = sample.steps[is_followed, :-1], sample.later_steps[is_followed, :-1]
    whitening = slow_modes(steps, steps)
    products = (steps @ whitening).T @ (later @ whitening) / len(steps)
    real_shares, directions = np.linalg.eigh(np.eye(len(products)) + products + products.T)
    real_shares, directions = real_shares.clip(LEAST_REAL, 1), whitening @ directions
    if real_shares.max() < UNEVEN_NOISE * real_shares.min():
        return None
    return scipy.linalg.block_diag(steps.T @ steps / len(steps) @ (directions / real_shares) @ directions.T, 1)
