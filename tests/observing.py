"""The stages of `eprflow analyse` up to the store, without the workflow."""

import tempfile
from pathlib import Path

from tracks import saved

from eprflow import open_store
from eprflow.analysing.request import Request
from eprflow.analysing.survey import config_text, survey
from eprflow.config import loading
from eprflow.config.plan import Plan
from eprflow.reading.importing import import_data
from eprflow.storage.sources import Limit

NETWORK_ALONE = {
    "experiments.data.model": {"kind": "force_aware", "refine": None}
}  # only a user's config asks for this


def surveyed(data, folder, *settings, **options):
    path = data if isinstance(data, Path) else saved(data, folder)
    request = Request.from_options(str(path), settings=settings, **options)
    return survey(request, Path(tempfile.mkdtemp(dir=folder)), tries_all=True)


def planned(survey_of_data, edits=None):
    """Return the plan, by way of the config's text, as the workflow gets it."""
    return Plan(
        loading.validate(loading.merge(loading.parse_yaml(config_text(survey_of_data), "the config"), edits or {}))
    )


def imported(data, folder, *settings, edits=None):
    """Return the store and the plan."""
    plan = planned(surveyed(data, folder, *settings), edits)
    import_data(
        plan.settings.experiments["data"].data, plan.featured("data").attributes, folder / "t.zarr", Limit(1, "")
    )
    return open_store(folder / "t.zarr"), plan
