import dataclasses
import functools
import runpy
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from eprflow.errors import EprflowError
from eprflow.physics.state import Array, State
from eprflow.physics.systems.base import System


@dataclasses.dataclass(frozen=True)
class Custom(System):
    """The general SDE dx = b(x) dt + √(2D) dW, with b from a user's file. It has no g: that axis is empty.

    Stores hold no code, so a system rebuilt from one lacks `user_drift` until it is given again.
    """

    noise: tuple[float, ...] = ()  # the diagonal of D, flattened over (particle, axis)
    user_drift: Callable[[Array], Array] | None = None

    @property
    def knows_drift(self) -> bool:
        return self.user_drift is not None

    @property
    def blocks(self) -> tuple[str, ...]:
        return ("x",)

    @property
    def diffusion(self) -> State:
        return State(np.asarray(self.noise, np.float32).reshape(self.n_particles, self.dimension), 1.0)

    def drift_x(self, state: State, contacts: Array | None = None) -> Array:
        return _compiled(self.user_drift)[0](state.x)

    def drift_divergence(self, state: State, contacts: Array | None = None) -> State:
        in_x = np.asarray(_compiled(self.user_drift)[1](state.x))
        return State(in_x, np.zeros_like(in_x))

    def advance_g(self, g: Array, dt: float, normal: Array) -> Array:
        return g

    def initial_state(self, rng: np.random.Generator) -> State:
        return State(0.1 * rng.standard_normal((self.n_particles, self.dimension)), np.zeros((self.n_particles, 0)))

    def global_epr(self, state: State, contacts: Array | None = None) -> Array:
        """Ṡ = E[b·D⁻¹b + ∇·b], which needs a well-resolved stationary density."""
        return np.sum(self.drift_x(state) ** 2 / self.diffusion.x, -1) + self.drift_divergence(state).x


@functools.lru_cache(maxsize=8)
def _compiled(drift: Callable[[Array], Array] | None) -> tuple[Callable[[Array], Array], ...]:
    """b and each particle's ∇_i·b_i, over any leading axes."""
    if drift is None:
        raise EprflowError("this needs the drift of a custom system: pass drift=<your function>")
    diagonal = jnp.vectorize(lambda x: jnp.einsum("iaia->i", jax.jacfwd(drift)(x)), signature="(n,d)->(n)")
    return jax.jit(jnp.vectorize(drift, signature="(n,d)->(n,d)")), jax.jit(diagonal)


def load_drift(path: str | Path, shape: tuple[int, int]) -> Callable[[Array], Array]:
    """Run the user's file and return its function `drift`, once JAX has traced it on x of `shape`."""
    try:
        drift = runpy.run_path(str(path))["drift"]
        result = jax.eval_shape(drift, jnp.zeros(shape)).shape
    except Exception as error:  # the user's code may raise anything
        raise EprflowError(f"{path} must define drift(x) with jax.numpy, but gave {error!r}") from error
    if result != shape:
        raise EprflowError(f"drift(x) in {path} returns shape {result} for x of shape {shape}")
    return drift


ENTRY = Custom
