"""The whole DAG on the quick preset, and what edits then rerun."""

import warnings

import numpy as np
import pages
import pandas as pd
import pytest
import xarray as xr
from matplotlib.image import imread
from running import planned, snakemake
from systems import settings_with

import eprflow
from eprflow.config.figures import figures
from eprflow.config.plan import Plan
from eprflow.config.stages import Style
from eprflow.plotting.render import render_figure

pytestmark = pytest.mark.xdist_group("quick")
QUICK = ("--config", "preset=quick")
SAMPLES = ("samples.zarr", "transferred/samples.zarr")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("quick") / "a folder with spaces"
    return folder, snakemake(folder, "all", *QUICK)


def test_the_run_says_once_that_it_has_no_gpu_and_ends_with_verdicts(run):
    assert run[1].count("running on the CPU") == 1
    assert "ring/v0_0.25" in run[1].split("Verdicts")[-1]
    assert run[1].endswith(f"Open {run[0] / 'results/index.html'}\n") and len(run[1].splitlines()) < 60


@pytest.mark.skipif(not pages.CHROMIUM, reason="needs Chromium")
def test_the_page_has_every_answer_figure_and_case(run):
    summary = pd.read_csv(run[0] / "results/summary.csv").set_index(["case", "quantity"])["value"].sort_index()
    exact = summary["v0_0.3", "epr_exact"].item()
    with pages.browser() as chromium, pages.opened(chromium, run[0] / "results/index.html") as tab:
        shown = tab.locator(".result strong").last.text_content().split()[0]
        assert shown == f"{exact:.{len(shown.partition('.')[2])}f}" and len(shown) > 4
        assert (tab.locator(".card").count(), tab.locator("figure").count()) == (3, 24)
        cases = tab.locator("#case option").all_text_contents()
        for case in cases:
            tab.select_option("#case", case)
            tab.wait_for_selector(f"canvas[data-shows^='{case} ']")
            assert tab.is_enabled("#play") == (case != "mips/crystal")
        assert len(cases) == 7


def test_every_store_opens_without_warnings_and_has_its_form(run):
    results, sizes = run[0] / "results", {}
    for path in results.glob("*/*/*.zarr"):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            sizes[str(path.relative_to(results))] = store = xr.open_zarr(path)
        assert {"format_version", "eprflow_version", "seed", "n_particles", "v0", "gamma", "eps", "k"} <= set(
            store.attrs
        )
    assert sizes["ring/v0_0.25/trajectory.zarr"]["x"].shape == (512, 200, 1, 1)
    assert sizes["trap/v0_0.3/maps.zarr"]["count"].shape == (256, 256)
    trap, mips = sizes["trap/v0_0.3/fields.zarr"], sizes["mips/N1024_phi0.5/fields.zarr"]
    assert {"v_x", "div_v_x", "epr_total", "epr_system", "epr_medium"} <= set(trap) - set(mips)
    assert set(trap["replica"].values) == {4, 5, 6, 7}
    assert mips["v_g"].dims == ("resolution", "sample", "particle", "axis")
    assert mips.attrs["model"] == "models/mips.refitted.N1024_phi0.5"
    assert (trap.attrs["divergence"], mips.attrs["divergence"]) == ("exact", "fast")


def test_the_summary_shows_that_each_model_learned(run):
    summary = pd.read_csv(run[0] / "results/summary.csv")
    assert ",".join(summary) == "experiment,case,n_particles,phi,v0,resolution,quantity,value,stderr"
    values = summary.set_index(["case", "quantity"]).sort_index()["value"]
    assert values["v0_0.25", "explained_share"].item() > 0.9 and values["v0_0.3", "explained_share"].item() > 0.6
    gains = summary.query("experiment == 'mips' and quantity == 'gain'")
    assert len(gains) == 10
    crystal, others = gains.query("case == 'crystal'"), gains.query("case != 'crystal'")
    assert (others["value"] > 3 * others["stderr"]).all()
    shares = crystal["value"].values / values["crystal", "gain_exact"].values
    np.testing.assert_allclose(values["crystal", "explained_share"], shares)


def test_a_refit_is_scored_beside_the_transferred_model_on_replicas_that_it_never_saw(run):
    results = run[0] / "results"
    for case in ("crystal", "N1024_phi0.5"):
        refitted, transferred = (xr.open_zarr(results / "mips" / case / name) for name in SAMPLES)
        assert transferred.attrs["model"] == "models/mips" and transferred["x"].equals(refitted["x"])
        seen = eprflow.load_model(results / refitted.attrs["model"]).card["refit"]["replicas"]
        assert 0 < seen == refitted["replica"].values.min()
    crystal = pd.read_csv(results / "summary.csv").query("case == 'crystal' and resolution == 0.01")
    values = crystal.set_index("quantity")["value"]
    assert values["explained_share"] > max(0.8, values["explained_share_transferred"])


def test_the_api_reproduces_the_stored_fields(run):
    stored = xr.open_zarr(run[0] / "results/mips/N512_phi0.5/fields.zarr")
    model = eprflow.load_model(run[0] / "results" / stored.attrs["model"])
    again = eprflow.evaluate(model, stored, resolution=0.1, seed=stored.attrs["seed"])
    np.testing.assert_allclose(again["div_v_g"], stored["div_v_g"].sel(resolution=0.1), rtol=1e-4, atol=1e-9)


def test_every_figure_is_drawn(run):
    for name in figures(Plan(settings_with({"preset": "quick"}))):
        assert imread(run[0] / f"results/figures/{name}.png").std() > 0.02
        assert 5e3 < (run[0] / f"results/figures/{name}.pdf").stat().st_size < 5e6


def test_sweeps_of_one_value_and_missing_experiments_still_draw(run, tmp_path, monkeypatch):
    changes = {
        "trap.sweep.v0": [0.3],
        "ring.enabled": False,
        "mips.transfer.n_particles": [],
        "mips.shown.resolutions": [0.1],
    }
    pictures = figures(Plan(settings_with({"preset": "quick", "experiments": changes})))
    monkeypatch.chdir(run[0])
    for name in ("trap_system_epr", "trap_convergence", "validation", "mips", "mips_transfer_n", "mips_phase_diagram"):
        picture = pictures[name]
        render_figure(picture.drawer, picture.inputs, picture.options, Style(dpi=60), [str(tmp_path / "f.png")])
        assert imread(tmp_path / "f.png").std() > 0.02


def test_a_second_run_and_cosmetic_edits_do_nothing(run, tmp_path):
    text = (
        "# a comment\nexperiments:\n  mips:\n    system: {v0: 25e-3, phi: 0.50}\n  trap: {sweep: {v0: [0.30, 0.0]}}\n"
    )
    (tmp_path / "same.yaml").write_text(text + "checkpoint_seconds: 5\n")
    assert "Nothing to be done" in snakemake(run[0], "all", *QUICK)
    assert not planned(run[0], "all", *QUICK, "--configfile", tmp_path / "same.yaml")


@pytest.mark.parametrize(
    "edit, jobs",
    [
        ("experiments={trap: {maps: {grid: 64}}}", {"map_case": 2, "draw": 4}),
        ("figures={sequential: magma}", {"draw": 24}),
        ("checks={stein: 0.2}", {"gather": 1}),
        (
            "experiments={ring: {training: {learning_rate: 1e-4}}}",
            dict.fromkeys(
                ["train_model", "evaluate_case", "phase_plane", "flow_paths", "map_case", "summarise_case", "gather"], 1
            )
            | {"draw": 7},
        ),
        (
            "experiments={mips: {transfer: {phi: [0.1, 0.25]}}}",
            dict.fromkeys(["simulate_case", "evaluate_case", "map_case", "summarise_case", "gather"], 1)
            | {"_refit": 1, "draw": 2, "_clips": 1},
        ),
    ],
)
def test_an_edit_reruns_exactly_what_depends_on_it(run, edit, jobs):
    assert planned(run[0], "all", *QUICK, edit) == jobs | {"_page": 1, "all": 1}


def test_movies_exports_and_the_report(run):
    import imageio_ffmpeg

    mips = "results/mips/N512_phi0.5/fields"
    snakemake(run[0], "results/movies/mips.mp4", f"{mips}.xyz", "report_pages", *QUICK)
    assert imageio_ffmpeg.count_frames_and_secs(run[0] / "results/movies/mips.mp4")[0] == 8
    assert "div_v_g_sigma0p1" in (run[0] / f"{mips}.xyz").read_text()[:1000]
    snakemake(run[0], "all", "report_pages", "--report", run[0] / "report.html", *QUICK)
    page = (run[0] / "report.html").read_text()
    assert all(text in page for text in ("Radial profiles", "verdicts.html", "run_times.html", "settings.html"))
