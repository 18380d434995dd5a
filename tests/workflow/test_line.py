"""Tracks along one axis, from the file to the page and the exports."""

import gsd.hoomd
import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

from eprflow import export, open_store
from eprflow.analysing.directory import analyse
from eprflow.analysing.request import Request

pytestmark = pytest.mark.slow
D, SPEED, LAG, STEPS = 0.5, 2.0, 0.02, 20_000


@pytest.mark.parametrize(
    "n, row, figures",  # a crowd's common motion is kept out of the bound, and has a row of its own
    [(1, "epr_bound", ["data"]), (20, "epr_common_motion", ["data", "data_maps", "data_profiles"])],
)
def test_driven_particles_on_a_line_give_their_epr(n, row, figures, tmp_path):
    rng = np.random.default_rng(0)
    x = rng.uniform(50, 150, n) + rng.normal(SPEED * LAG, np.sqrt(2 * D * LAG), (STEPS // n, n)).cumsum(0)
    frame, particle = np.indices(x.shape).reshape(2, -1)
    pd.DataFrame({"frame": frame, "particle": particle, "x": x.ravel()}).to_csv(tmp_path / "line.csv", index=False)
    options = {"dt": str(LAG), "form": "tracks", "settings": ["figures.dpi=50"]}
    assert analyse(Request.from_options(str(tmp_path / "line.csv"), **options), tmp_path)

    results = tmp_path / "results"
    bound, error = pd.read_csv(results / "summary.csv", index_col="quantity").loc[row, ["value", "stderr"]]
    assert bound == pytest.approx(SPEED**2 / D, abs=3 * error) and error < 0.1 * bound
    assert all(imread(results / f"figures/{name}.png").std() > 0.02 for name in figures)
    assert f"{bound:.2f}" in (results / "index.html").read_text()

    fields = open_store(results / "data/imported/fields.zarr")
    for suffix in ("csv", "xyz", "gsd"):
        export(fields, tmp_path / f"fields.{suffix}")
    table = pd.read_csv(tmp_path / "fields.csv")
    assert "y" not in table and np.allclose(table["x"], x[table["frame"], table["id"]], atol=1e-3)
    with gsd.hoomd.open(tmp_path / "fields.gsd") as frames:
        assert (frames[0].configuration.box[:2] > 0).all() and not frames[0].particles.position[:, 1:].any()
