"""Opening a saved model of any kind."""

from pathlib import Path

from eprflow.models.model import load_network
from eprflow.models.saved import SavedModel


def load_model(path: str | Path) -> SavedModel:
    """Load a model from its folder, such as `results/models/mips`. No stored code is run."""
    return load_network(path)
