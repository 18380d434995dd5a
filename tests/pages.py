"""A page with known content, and a real browser to open it in."""

import contextlib
import shutil

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from playwright.sync_api import sync_playwright

from eprflow.checks.summary import table
from eprflow.config.stages import Checks, Style
from eprflow.estimates import Estimate
from eprflow.page.building import Picture, Viewed, page
from eprflow.storage.stores import write_store

CHROMIUM = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
HOSTILE = "</script><img src=x onerror=\"document.title='run'\">{{ 7*7 }}&amp;"
DIMS = ("sample", "particle", "axis")
LAPTOP, PHONE = {"width": 1366, "height": 768}, {"width": 360, "height": 740}


def crowd(columns=256, rows=128, frames=3):
    """A square lattice, which each frame moves half a radius to the right. The EPR is 1 + x, over the resolution."""
    sites = 1 + 2 * np.stack(np.meshgrid(np.arange(columns), np.arange(rows)), -1).reshape(-1, 2)
    x = np.float32([sites + [frame / 2, 0] for frame in range(frames)]) % [2 * columns, 2 * rows]
    levels = np.array([0.01, 0.1])
    epr = (1 + x[..., 0]) / levels[:, None, None]
    variables = {"x": (DIMS, x), "g": (DIMS, 0 * x + [0, 1]), "epr_total_g": (("resolution", *DIMS[:2]), epr)}
    variables["div_v_g"] = ("resolution", *DIMS[:2]), np.sin(epr)
    coordinates = {"resolution": levels} | _samples(frames)
    return xr.Dataset(variables, coordinates, {"box": [2 * columns, 2 * rows], "radius": 1, "walls": ["x", "y"]})


def _samples(count):
    frames = np.arange(count)
    return {"frame": ("sample", frames), "time": ("sample", 10.0 * frames), "replica": ("sample", 0 * frames)}


def named_tracks():
    """In the middle of the view, one track is followed by another in the same slot; the other slot empties."""
    x = np.float32([[[5, 5], [1, 1]], [[5, 5], [np.nan, np.nan]]])
    variables = {"x": (DIMS, x), "epr_total": (DIMS[:2], x[..., 0] / 8), "track": (DIMS[:2], [[0, 1], [2, -1]])}
    attributes = {"box": [10, 10], "radius": 1, "walls": ["x", "y"], "open_view": True, "origin": [100, 200]}
    attributes |= {"evidence": "increments", "track_names": ["first", "other", HOSTILE]}
    attributes["species"] = [{"name": "a", "type": HOSTILE}]
    kinds = {"species": ("particle", [0, 0]), "radius": ("particle", [1.0, 1.0])}
    return xr.Dataset(variables, _samples(2) | kinds, attributes)


def cube(side=4, frames=2, **attributes):
    """A cubic lattice of touching spheres in a periodic box, bonded into rings along x. The EPR is the height z."""
    sites = 1 + 2 * np.indices([side] * 3).reshape(3, -1).T
    x, numbers = np.float32([sites] * frames), np.arange(side**3)
    variables = {"x": (DIMS, x), "g": (DIMS, 0 * x + [0, 0, 1]), "v_x": (DIMS, 0 * x + [0.6, 0, 0.8])}
    variables |= {"epr_total": (DIMS[:2], x[..., 2]), "epr_system": (DIMS[:2], x[..., 0] - side)}
    bonds = {"bonds": (("bond", "end"), np.stack([numbers, (numbers + side**2) % side**3], 1))}
    described = {"box": [2.0 * side] * 3, "radius": 1.0, "n_particles": side**3, "evidence": "increments"}
    return xr.Dataset(variables, _samples(frames) | bonds, described | attributes)


def summary_of(experiment, **rows):
    """A lower bound of 1.25 ± 0.05 that passes, but for `rows`."""
    usual = {"epr_bound": (1.25, 0.05), "gain": (12.5, 0.5), "stein_ratio": (1, 0.01), "evidence_free_rotation": (1, 0)}
    usual |= {"independent_samples": (50, 0), "snapshots": (50, 0), "correlation_by_chance": (1, 0)}
    estimates = {name: Estimate(*pair) for name, pair in (usual | rows).items()}
    return table({"experiment": experiment, "case": "imported", "n_particles": 2}, {0.0: estimates})


def summary_of_a_basis(experiment, **rows):
    """A cross-fitted bound of 1.25 ± 0.05, which falls slowly with the lag."""
    usual = {"epr_bound": (1.25, 0.05), "epr_bound_whole": (1.25, 0.05), "p_reversible": (1e-4, 0)}
    usual |= {f"epr_bound_lag{lag}": (1.26 - lag / 100, 0.05) for lag in (2, 3, 4)} | {"frame_interval": (0.1, 0)}
    usual |= {"independent_samples": (50, 0), "snapshots": (5000, 0), "evidence_increments": (1, 0)}
    estimates = {name: Estimate(*pair) for name, pair in (usual | rows).items()}
    return table({"experiment": experiment, "case": "imported", "n_particles": 1}, {0.0: estimates})


def written(folder):
    """The path of a page with the experiments `crowd`, which warns, and `tracks`, which fails."""
    viewed = []
    for name, fields in (("crowd", crowd()), ("tracks", named_tracks())):
        write_store(fields, folder / f"{name}_clip.zarr")
        write_store(fields.isel(sample=[-1]), folder / f"{name}.zarr")
        viewed.append(Viewed(name, "imported", folder / f"{name}.zarr", folder / f"{name}_clip.zarr"))
    summaries = [summary_of("crowd", stein_ratio=(0.5, 0.01)), summary_of("tracks", heading_from_motion=(1, 0))]
    Figure((7.2, 2)).savefig(folder / "figure.png")
    settings = {"checks": Checks().model_dump(), "figures": Style().model_dump(), "path": HOSTILE}
    featured, pictures = dict.fromkeys(["crowd", "tracks"], "imported"), [Picture(folder / "figure.png", None, HOSTILE)]
    (folder / "index.html").write_text(page(pd.concat(summaries), featured, pictures, viewed, settings))
    return folder / "index.html"


def of_a_basis(folder):
    """The path of a page with a series, and with a bead that goes from left to right and is missed halfway."""
    x = np.float32([[[place, 5]] for place in (1, 3, np.nan, 7, 9)])
    view = {"box": [10, 10], "radius": 3, "walls": ["x", "y"], "open_view": True, "evidence": "increments"}
    bead = xr.Dataset({"x": (DIMS, x), "epr_total": (DIMS[:2], x[..., 0])}, _samples(5), view)
    write_store(bead, store := folder / "bead.zarr")
    Figure((3.6, 2.5)).savefig(plot := folder / "bead_bound.png")
    summary = pd.concat([summary_of_a_basis("bead"), summary_of_a_basis("series", whole_system=(1, 0))])
    settings = {"checks": Checks().model_dump(), "figures": Style().model_dump()}
    settings["experiments"] = {"series": {"data": {"path": HOSTILE}}}
    featured, viewed = dict.fromkeys(["bead", "series"], "imported"), [Viewed("bead", "imported", store, store)]
    (folder / "index.html").write_text(page(summary, featured, [Picture(plot, "bead", "Lags.")], viewed, settings))
    return folder / "index.html"


def of_fields(folder, **cases):
    """The path of a page whose viewer plays these fields."""
    for name, fields in cases.items():
        write_store(fields, folder / f"{name}.zarr")
    viewed = [Viewed(name, "imported", *[folder / f"{name}.zarr"] * 2) for name in cases]
    settings = {"checks": Checks().model_dump(), "figures": Style().model_dump()}
    summary, featured = pd.concat(map(summary_of, cases)), dict.fromkeys(cases, "imported")
    (folder / "index.html").write_text(page(summary, featured, [], viewed, settings))
    return folder / "index.html"


@contextlib.contextmanager
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM)


@contextlib.contextmanager
def opened(chromium, path, **options):
    """The tab, offline, once the viewer has drawn. It must end without an error, or a request for another file."""
    tab, complaints = chromium.new_context(offline=True, **{"viewport": LAPTOP} | options).new_page(), []
    tab.on("pageerror", complaints.append)
    tab.on("console", lambda message: message.type == "error" and complaints.append(message.text))
    tab.on(
        "request", lambda request: request.url.startswith(("data:", path.as_uri())) or complaints.append(request.url)
    )
    tab.goto(path.as_uri())
    tab.wait_for_selector("canvas[data-shows]")
    yield tab
    tab.context.close()
    assert not complaints
