import re
import subprocess
import sys

import pytest
from systems import ROOT, alias_bomb, settings_with

from eprflow import EprflowError, registry
from eprflow.config import budget, figures, loading
from eprflow.config.plan import Plan
from eprflow.config.settings import Settings
from eprflow.config.system import parameters_of
from eprflow.physics.parameters import Parameters


@pytest.mark.parametrize(
    "key, value, message",
    [
        ("mips.training.learning_rat", 1, r"experiments\.mips\.training\.learning_rat = 1.*mean 'learning_rate'"),
        ("mpis.enabled", False, "mean 'mips'"),
        ("mips.training.steps", -3, r"experiments\.mips\.training\.steps = -3.*greater than or equal to 1"),
        ("mips.training.steps", 2.5, "integer"),
        ("mips.training.steps", True, "should be a number"),
        ("mips.system.gamma", "nan", "gamma = nan: should be a finite"),
        ("mips.system.force", "harmonik", "mean 'harmonic'"),
        ("ring.simulation.integrator", "euler-maruyma", "mean 'euler-maruyama'"),
        ("ring.simulation.interval", 0.03, "whole multiple"),
        ("trap.simulation.held_out", 32, "below replicas"),
        ("trap.sweep.v0", [0.1, "0.10"], "repeat"),
        ("trap.model.kind", "local_transformer", "periodic systems"),
        ("mips.evaluation.resolutions", [0.5], "within training.resolution"),
        ("mips.system.alignment", {"rate": 1}, "unknown key. Allowed: .*species"),
        ("mips.system.chiralty", 1, "mean 'chirality'"),
        ("mips.system.kind", "aop", "mean 'aoup'"),
        ("ring.system.mass", 1, "unknown key"),
        ("mips.system.mass", 1, "inertia needs a temperature"),
        ("mips.system.walls", ["x", "circle"], "circle, or else axes"),
        ("mips.system.walls", "y", "transfer: needs a simulated, plain system"),
        ("trap.system.walls", "y", "belong in a box"),
        ("trap.system.chirality", 1, "per_case = false: should be true"),
        ("trap.system.species", {"a": {"feels": {"b": 1}}}, "'b', which is no species"),
        ("trap.system.species", {"a": {"radiuss": 1}}, "species.a.radiuss.*mean 'radius'"),
        ("trap.system.species", {"a": {"gamma": 0}}, "may have a rate of 0"),
        ("trap.system.radii", [1, 2], "list all 64"),
        ("mips.system.obstacles", [[999, 0, 1]], "outside the box"),
        ("mips.training.lambda2", 1, "should be 0"),
        ("ring.training.always_patch", True, "always_patch should be false"),
        ("mips.training.start_from", "nowhere", "neither a model's folder nor one of .*trap"),
        ("mips.training.start_from", "results/models/mips/", "cannot start from itself"),
        ("mips.data.path", "nowhere/*.dump", "no file matches"),
        ("a;rm -r b.system", {"kind": "abp", "gamma": 1}, "letters, digits and underscores"),
        ("models.system", {"kind": "abp", "gamma": 1, "phi": 0.5}, "uses this name"),
        ("mips.system.n_particles", "1e9", r"estimated .* GB of memory.*limits\.memory_gb"),
        ("mips.simulation.frames", "1e6", r"estimated .* GB of disk.*limits\.disk_gb"),
    ],
)
def test_a_bad_setting_is_explained(key, value, message):
    with pytest.raises(EprflowError, match=message):
        budget.require_within_limits(Plan(settings_with({f"experiments.{key}": value})))


def test_keys_that_every_kind_once_took_are_still_taken():
    idle = {"barrier": 0, "drift": None, "diffusion": [], "dimension": 2}
    assert settings_with({"experiments.mips.system": idle, "experiments.ring.system": idle}) == settings_with()


def test_an_unknown_colour_map_or_preset_gets_a_suggestion():
    for overrides, message in [({"figures.sequential": "magna"}, "'magma'"), ({"preset": "quik"}, "mean 'quick'")]:
        with pytest.raises(EprflowError, match=message):
            settings_with(overrides)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_numbers_and_files_as_people_write_them(encoding, tmp_path):
    text = "# φ\r\nseed: 010\r\nexperiments:\r\n  trap:\r\n    sweep: {v0: [0.20]}\r\n"
    text += "    training: {steps: 1e6, learning_rate: 1e-4}\r\n"
    (tmp_path / "overlay.yaml").write_bytes(text.encode(encoding))
    settings = settings_with({}, tmp_path / "overlay.yaml")
    trap = settings.experiments["trap"]
    assert (settings.seed, trap.training.steps, trap.training.learning_rate) == (10, 10**6, 1e-4)
    assert trap.sweep.v0 == (0.2,) and trap.sweep.featured == 0.3


def test_duplicate_keys_are_an_error(tmp_path):
    (tmp_path / "overlay.yaml").write_text("figures:\n  dpi: 100\n  dpi: 200\n")
    with pytest.raises(EprflowError, match="duplicate key 'dpi' on lines 2 and 3"):
        settings_with({}, tmp_path / "overlay.yaml")


@pytest.mark.parametrize(
    "text, cause",
    [
        (alias_bomb("[{}]"), "aliases expand past the limit"),
        (alias_bomb("{{<<: [{}]}}"), "aliases expand past the limit"),
        ("seed: &a [*a]", "contains itself"),
        ("seed: " + "[" * 5000, "nesting is past the limit"),
    ],
    ids=range(4),
)
def test_yaml_that_would_never_finish_is_refused(text, cause, tmp_path):
    (tmp_path / "overlay.yaml").write_text(text)
    with pytest.raises(EprflowError, match=cause):
        settings_with({}, tmp_path / "overlay.yaml")


def test_ordinary_aliases_work(monkeypatch):
    monkeypatch.chdir(ROOT)
    assert settings_with({}, "examples/bead_chain.yaml").experiments["five_beads"].training.steps == 2000


def test_cases_and_their_seeds_do_not_depend_on_the_lists_around_them():
    before, after = (
        Plan(settings_with({"experiments.mips.transfer.phi": phi})) for phi in ([0.1, 0.9], [0.9, 0.05, 0.1])
    )
    assert set(after.cases) - set(before.cases) == {("mips", "N8192_phi0.05")}
    assert all(after.cases[key] == case for key, case in before.cases.items())
    assert len({case.seed for case in after.cases.values()}) == len(after.cases)


def test_the_paper_preset_has_the_whole_grid():
    plan = Plan(settings_with({"preset": "paper"}))
    grid = {(case.system.n_particles, case.system.phi) for case in plan.cases_of("mips", ("transfer",))}
    assert grid == {(n, phi) for n in (4096, 8192, 16384, 32768) for phi in (0.01, 0.1, 0.25, 0.5, 0.75, 0.9)}
    assert {"mips_transfer_phi", "mips_transfer_phi_N4096", "mips_transfer_phi_N32768"} <= set(figures.figures(plan))


def keys(section, prefix=""):
    for name, field in section.model_fields.items():
        inner = loading.section_in(field.annotation)
        if inner is Parameters:
            for kind in registry.names("physics.systems"):
                yield from keys(parameters_of(kind), "system.")
        elif inner is None or prefix == "baseline.":  # a baseline repeats the sections model and training
            yield prefix + name
        else:
            yield from keys(inner, "" if name == "experiments" else f"{prefix}{name}.")


def test_the_manual_covers_every_key_and_no_other():
    documented = re.findall(r"^\| `([\w.]+)` \|", (ROOT / "docs/configuration.md").read_text(), re.MULTILINE)
    assert sorted(documented) == sorted(set(keys(Settings)))


def test_the_manual_lists_every_figure():
    manual = (ROOT / "docs/figures.md").read_text()
    assert [name for name in figures.figures(Plan(settings_with())) if f"`{name}`" not in manual] == []


def test_the_config_loads_nothing_heavy():
    program = (
        "import sys, eprflow.config.figures, eprflow.config.loading, eprflow.config.budget, eprflow.registry as r;"
    )
    program += "[r.lookup('physics.systems', kind) for kind in r.names('physics.systems')]; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout.split()
    assert "pydantic" in loaded and not {"jax", "numba", "scipy", "matplotlib"} & set(loaded)


def test_an_adapted_model_starts_from_the_transferred_one_and_gets_a_tenth_of_the_steps():
    plan = Plan(settings_with())
    fresh, adapted = plan.fits["mips_N8192_phi0.9"], plan.fits["mips_N8192_phi0.9_adapted"]
    assert plan.planned_start(fresh) is None and plan.planned_start(adapted) is plan.fits["mips"]
    assert adapted.cases == fresh.cases and 10 * adapted.training.steps == fresh.training.steps
