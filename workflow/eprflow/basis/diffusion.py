"""The local diffusion tensor D, which turns a force F into the velocity v = D F and the local EPR F·D F.

The bound does not rest on it. It only says how the bound is shared out among places and particles.
"""

import dataclasses
import itertools

import numpy as np
import scipy.linalg
from jaxtyping import Float

from eprflow.basis.coordinates import slow_modes
from eprflow.basis.frames import Frames
from eprflow.basis.inputs import Inputs
from eprflow.basis.sampling import Sample
from eprflow.basis.variables import Layout, dot
from eprflow.physics.systems.base import System

PRIOR_STEPS = 50  # with the mean tensor, that are added to every place
MOST_DRIFT = 0.5  # the share of a step's mean square that is taken for drift, at most
ENOUGH_FOR_NOISE = 5000  # steps
LEAST_REAL = 0.1  # the share of a step's mean square that is taken for motion and not for noise, at least
UNEVEN_NOISE = 1.25  # the ratio of those shares in two directions, from which on it matters
MOST_COMPONENTS = 8  # up to which the tensor may depend on the place


def _places(inputs: Inputs, values: np.ndarray, count: int) -> Float[np.ndarray, "site place"]:
    if count == 1:
        return np.ones((len(values), 1), np.float32)
    return inputs.bumps[-1](inputs.modes.coordinates(values)[:, inputs.place])


def _scales(inputs: Inputs, step_size: np.ndarray) -> Float[np.ndarray, "site component+1"]:
    """The size of each site's steps, over that of a typical one."""
    scales = np.ones((len(step_size), inputs.variables.count + 1))
    if inputs.steps_differ:
        scales[:, inputs.variables.x] = np.sqrt(step_size)[:, None]
    return scales


@dataclasses.dataclass(frozen=True)
class Diffusion:
    tensors: Float[np.ndarray, "species place component+1 component+1"]
    lag: float  # that of the steps which the tensors were measured from; 0 if they are stated

    def force_and_velocity(self, inputs: Inputs, frames: Frames, fitted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """D⁻¹v and v, on (frame, site, component + 1) like the `fitted` field.

        Steps show the tensor D + τ v vᵀ/2, and the solve gives its inverse times v. So their product is v, and the
        formula of Sherman and Morrison gives D⁻¹v. That matters where the drift in a step rivals the noise.
        """
        velocity = self._times(inputs, frames, fitted)
        drift_share = np.minimum(self.lag * dot(fitted, velocity) / 2, MOST_DRIFT)
        return fitted / (1 - drift_share[..., None]), velocity

    def means(self, variables: Layout) -> dict[str, Float[np.ndarray, " species"]]:
        """The D of each block, averaged over places and axes."""
        diagonals = np.einsum("spaa->spa", self.tensors)
        return {name: diagonals[..., components].mean((1, 2)) for name, components in variables.slices.items()}

    def _times(self, inputs: Inputs, frames: Frames, fields: np.ndarray) -> np.ndarray:
        values, species = frames.values.reshape(-1, inputs.variables.count), frames.species.ravel()
        scales = _scales(inputs, frames.step_size.ravel())
        scaled, product = fields.reshape(scales.shape) * scales, np.empty(scales.shape)
        for number, tensors in enumerate(self.tensors):
            rows = np.flatnonzero(species == number) if len(self.tensors) > 1 else slice(None)
            if len(tensors) == 1:
                product[rows] = scaled[rows] @ tensors[0]
            else:
                local = np.tensordot(_places(inputs, values[rows], len(tensors)), tensors, 1)
                product[rows] = np.einsum("sab,sb->sa", local, scaled[rows])
        return inputs.variables.tangent(frames.values, (product * scales).reshape(fields.shape))


def measured_diffusion(inputs: Inputs, sample: Sample, lag: float, species_count: int) -> Diffusion:
    """The mean of ΔΔᵀ/2τ over the steps Δ near each place, within each block.

    That includes localisation noise. But the field is fitted to the same steps, so the noise cancels in v.
    """
    variables, species = inputs.variables, sample.sites.species[0]
    is_local = inputs.bumps and variables.count <= MOST_COMPONENTS
    places = _places(inputs, sample.sites.values[0], len(inputs.bumps[-1].centres) if is_local else 1)
    steps = sample.steps / _scales(inputs, sample.sites.step_size[0]) / np.sqrt(2 * lag)
    tensors = np.zeros((species_count, places.shape[1], steps.shape[1], steps.shape[1]))
    for number, block in itertools.product(np.unique(species), [*variables.slices.values(), slice(-1, None)]):
        alike, shares = steps[species == number, block], places[species == number]
        prior = PRIOR_STEPS * alike.T @ alike / len(alike)
        local = np.array([((alike.T * share) @ alike + prior) / (share.sum() + PRIOR_STEPS) for share in shares.T])
        if block in variables.unit_vectors:  # it diffuses equally in all directions but its own
            local = np.einsum("paa,bc->pbc", local, np.eye(variables.dimension)) / (variables.dimension - 1)
        tensors[number, :, block, block] = local
    return Diffusion(tensors, lag)


def without_noise(variables: Layout, sample: Sample) -> Float[np.ndarray, "component+1 component+1"] | None:
    """The matrix that turns a fitted field into the one that data without localisation noise would have given.

    The noise adds to the mean square step, and takes as much from the covariance of consecutive steps. It changes the
    best field only where it is a different share of the steps in different directions, and otherwise this gives None.
    """
    is_followed = sample.later_steps[:, -1] > 0
    if variables.count > MOST_COMPONENTS or is_followed.sum() < ENOUGH_FOR_NOISE:
        return None
    steps, later = sample.steps[is_followed, :-1], sample.later_steps[is_followed, :-1]
    whitening = slow_modes(steps, steps)
    products = (steps @ whitening).T @ (later @ whitening) / len(steps)
    real_shares, directions = np.linalg.eigh(np.eye(len(products)) + products + products.T)
    real_shares, directions = real_shares.clip(LEAST_REAL, 1), whitening @ directions
    if real_shares.max() < UNEVEN_NOISE * real_shares.min():
        return None
    return scipy.linalg.block_diag(steps.T @ steps / len(steps) @ (directions / real_shares) @ directions.T, 1)


def stated_diffusion(inputs: Inputs, system: System) -> Float[np.ndarray, "species component+1"]:
    """The diagonal of the D that the system states, with 0 where it states none."""
    diagonal = np.zeros((max(len(system.species), 1), inputs.variables.count + 1))
    for block in system.learned_variables:
        by_particle = np.broadcast_to(block.diffusion, (system.n_particles, 1))
        diagonal[system.particles.species, inputs.variables.slices[block.name]] = by_particle
    return diagonal
