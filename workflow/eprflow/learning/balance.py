"""Imposing E[∇·v] = 0 (the paper's Eq. 13), which a network with the force among its inputs tends to miss.

The identity is linear in v. The smallest change that restores it lies along D times the score s, so v̂ gains α (b − v̂)
in the variable on which the forces act. Since E[∇·v̂] = E[(v − v̂)·s], that change removes a part of the error.
"""

from collections.abc import Sequence

import numpy as np

from eprflow.learning.data import Source
from eprflow.models import patches
from eprflow.models.divergence import probed_apart
from eprflow.models.model import Model
from eprflow.models.programs import compiled
from eprflow.physics.snapshots import over_snapshots
from eprflow.storage import trajectories

GROUP = 1024  # particles evaluated at once

_probed = compiled(probed_apart)


def _share(model: Model, source: Source, snapshots: int, rng: np.random.Generator) -> float:
    """Return α for one case, from its training snapshots."""
    system, totals = source.system, np.zeros(2)
    assert system.driven is not None
    name, group = system.driven.name, max(GROUP // system.n_particles, 1)
    for block in trajectories.blocks(source.trajectory, trajectories.thinned(source.region, snapshots)):
        state = trajectories.flat(trajectories.read(source.trajectory, block))
        drift_divergence = over_snapshots(system.drift_divergence, system, state)[name]
        for first in range(0, block.size, group):
            members = np.arange(first, min(first + group, block.size))
            batch = patches.whole(model.network, system, state.at(np.resize(members, group)), system.v0, 0.0)
            normal = batch.state.map(lambda part: rng.standard_normal(part.shape, np.float32))
            divergence = _probed(model.velocity, model.network.system, batch, normal)[1]
            sums = divergence.map(np.asarray).at(members - first).map(np.sum)
            totals += sum(sums), drift_divergence[members].sum() - sums[name]
    return float(-totals[0] / totals[1]) if totals[1] else 0.0


def impose(model: Model, sources: Sequence[Source], snapshots: int, seed: int) -> None:
    """Record α for each v0, in a fresh `force_aware` model that learns all of v from a force law."""
    if model.card["model"]["kind"] != "force_aware" or not model.system.complete or model.system.observed:
        return
    rng = np.random.default_rng([seed, 3])
    shares = {source.system.v0: _share(model, source, snapshots, rng) for source in sources}
    if model.system.plain:  # a plain system's v vanishes at v0 = 0, and the correction must keep it so
        shares[0.0] = 0.0
    model.set_balance(sorted(shares.items()))
