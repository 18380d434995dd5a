"""The stages of `eprflow analyse` up to the store, without the workflow."""

from tracks import saved

from eprflow import open_store
from eprflow.analysing.request import Request
from eprflow.analysing.survey import survey
from eprflow.analysing.writing import config_text
from eprflow.config import loading
from eprflow.config.plan import Plan
from eprflow.reading.importing import import_trajectory
from eprflow.storage.sources import Limit


def surveyed(data, folder, *settings):
    return survey(Request.of(str(saved(data, folder)), None, None, settings))


def planned(found):
    """Through the text of the config, as the workflow gets it."""
    return Plan(loading.validate(loading.parse_yaml(config_text(found), "the config")))


def imported(data, folder, *settings):
    """The store, and the plan."""
    plan = planned(surveyed(data, folder, *settings))
    import_trajectory(
        plan.settings.experiments["data"].data, plan.featured("data").attributes, folder / "t.zarr", Limit(1, "")
    )
    return open_store(folder / "t.zarr"), plan
