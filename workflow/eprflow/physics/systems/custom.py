"""Any small Langevin equation, whose drift is a function in a user's file."""

import dataclasses
import functools
import runpy
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import model_validator

from eprflow.errors import EprflowError
from eprflow.physics.parameters import Parameters
from eprflow.physics.state import Array, State
from eprflow.physics.systems.base import POSITION_PROBE, System
from eprflow.physics.variables import Variable
from eprflow.schema import Count, Listed, Positive


class CustomParameters(Parameters):
    drift: str | None = None
    dimension: Count = 1
    diffusion: Annotated[tuple[Positive, ...], Listed] = ()

    @model_validator(mode="after")
    def _complete(self) -> Self:
        size = self.n_particles * self.dimension
        if self.drift is None or len(self.diffusion) not in (1, size):
            raise ValueError(f"a custom system needs `drift`, a file, and 1 or {size} values of `diffusion`")
        return self

    @property
    def files(self) -> list[str]:
        return [str(self.drift)]

    @property
    def label(self) -> str:
        return f"N{self.n_particles}"

    def conflicts(self, imported: bool) -> Iterator[str]:
        if not Path(str(self.drift)).is_file():
            yield f"system.drift = {self.drift!r}: no such file"

    def attributes(self, imported: bool = False) -> dict[str, Any]:
        noise = self.diffusion * (self.n_particles * self.dimension // len(self.diffusion))
        values = super().attributes(imported) | {"dimension": self.dimension, "noise": list(noise)}
        return values | {"force": "unknown", "k": 0.0} | ({"box": [self.side] * self.dimension} if self.side else {})


@dataclasses.dataclass(frozen=True)
class Custom(System):
    """The general SDE dx = b(x) dt + √(2D) dW, with b from a user's file.

    Stores hold no code, so a system that is rebuilt from a store lacks `user_drift` until the caller gives it again.
    """

    noise: tuple[float, ...] = ()  # the diagonal of D, flattened over (particle, axis)
    user_drift: Callable[[Array], Array] | None = None

    parameters = CustomParameters

    @property
    def variables(self) -> tuple[Variable, ...]:
        diffusion = np.asarray(self.noise, np.float32).reshape(-1, self.dimension)
        return (Variable("x", diffusion, probe_length=POSITION_PROBE, periods=self.box),)

    @property
    def knows_drift(self) -> bool:
        return self.user_drift is not None

    @property
    def knows_learned_drift(self) -> bool:
        return self.knows_drift

    def drift_x(self, state: State, contacts: Array | None = None) -> Array:
        return _compiled(self.user_drift)[0](state.x)

    def drift_divergence(self, state: State, contacts: Array | None = None) -> State:
        return State(np.asarray(_compiled(self.user_drift)[1](state.x)))

    def initial_state(self, rng: np.random.Generator) -> State:
        return State(0.1 * rng.standard_normal((self.n_particles, self.dimension)))

    def global_epr(self, state: State, contacts: Array | None = None) -> Array:
        """Return b·D⁻¹b + ∇·b. Its mean is the EPR only if the time step resolves the stationary density well."""
        drift = self.drift_x(state)
        return np.sum(drift**2 / self.variable("x").diffusion, -1) + self.drift_divergence(state).x

    def loss_scale(self, variable: Variable) -> float:
        return np.mean(variable.diffusion)


@functools.lru_cache(maxsize=8)
def _compiled(drift: Callable[[Array], Array] | None) -> tuple[Callable[[Array], Array], ...]:
    """Return the functions that give b and each particle's ∇_i·b_i, over any leading axes."""
    if drift is None:
        raise EprflowError("this needs the drift of a custom system: pass drift=<your function>")
    import jax  # imported late, since reading the config loads this file
    import jax.numpy as jnp

    from eprflow.physics.tracing import in_full_precision

    drift = in_full_precision(drift)
    diagonal = jnp.vectorize(lambda x: jnp.einsum("iaia->i", jax.jacfwd(drift)(x)), signature="(n,d)->(n)")
    return jax.jit(jnp.vectorize(drift, signature="(n,d)->(n,d)")), jax.jit(diagonal)


def load_drift(path: str | Path, shape: tuple[int, int]) -> Callable[[Array], Array]:
    """Run the user's file and return its function `drift`, after checking that JAX can trace it on x of `shape`."""
    import jax

    try:
        drift = runpy.run_path(str(path))["drift"]
        result = jax.eval_shape(drift, jax.numpy.zeros(shape)).shape
    except Exception as error:  # the user's code may raise anything
        raise EprflowError(f"{path} must define drift(x) with jax.numpy, but gave {error!r}") from error
    if result != shape:
        raise EprflowError(f"drift(x) in {path} returns shape {result} for x of shape {shape}")
    return drift


def drift_argument(attributes: Mapping[str, Any], files: Sequence[str | Path]) -> dict[str, Any]:
    """Return the extra arguments of `system_from`. For a custom system, that is the drift from the first file."""
    if attributes["system"] != "custom":
        return {}
    return {"user_drift": load_drift(files[0], (attributes["n_particles"], attributes["dimension"]))}


ENTRY = Custom
