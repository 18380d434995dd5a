"""Opening a saved model of any kind. JAX is loaded only for a network."""

from pathlib import Path

from eprflow.basis.model import NETWORK, load_basis
from eprflow.config.stages import BASIS
from eprflow.models.saved import SavedModel, opened


def load_model(path: str | Path) -> SavedModel:
    """Load a saved model. No stored code is run.

    Parameters
    ----------
    path
        The model's folder, such as `results/models/mips`.

    Returns
    -------
    A basis or a network, which `evaluate` and `summarise` take.
    """
    with opened(path) as (card, _):
        is_basis = card["model"]["kind"] == BASIS
    if not is_basis:
        from eprflow.models.model import load_network

        return load_network(path)
    model = load_basis(path)
    if model.card.get("is_refined"):
        from eprflow.evaluation.refinement import NetworkTerm
        from eprflow.models.model import load_network

        model.refinement = NetworkTerm(load_network(Path(path, NETWORK)), model.basis.layout)
    return model
