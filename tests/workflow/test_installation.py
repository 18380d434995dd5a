"""The wheel, the `snakemake` command, and odd places to be installed in."""

import os
import runpy
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import venv
import zipfile
from pathlib import Path

import pytest
from running import command, snakemake
from systems import ROOT

from eprflow import EprflowError, launcher

FORCE = "results/force.zarr"


@pytest.mark.parametrize(
    "line, figures", [("--cores 8 --resources gpu=1 all", 24), ("--resources gpu=1 --config preset=quick ring -c1", 5)]
)
def test_the_installed_command_takes_targets_after_resources_and_config(line, figures, tmp_path):
    launch = [Path(sys.executable).with_name("snakemake"), "-n", "-d", tmp_path, *line.split()]
    assert "eprflow" not in launch[0].read_text().split("\n", 1)[1]
    assert (
        subprocess.run(launch, cwd=ROOT, capture_output=True, text=True, check=True).stdout.count("rule draw:")
        == figures
    )


def test_the_conda_environments_agree_with_the_lock():
    update = runpy.run_path(str(ROOT / "envs/update.py"))
    for name, wanted in update["ENVIRONMENTS"].items():
        assert (ROOT / f"envs/{name}.yaml").read_text() == update["render"](wanted)


def test_a_built_wheel_writes_a_working_directory(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    metadata = next(tmp_path.glob("site/*.dist-info"))
    assert "snakemake" not in (metadata / "entry_points.txt").read_text()
    assert "Requires-Dist: pygments" in (metadata / "METADATA").read_text()
    assert (tmp_path / "site/snakemake_logger_plugin_eprflow/__init__.py").exists()
    folder, options = (
        tmp_path / "my run",
        {"env": os.environ | {"PYTHONPATH": str(tmp_path / "site")}, "capture_output": True, "text": True},
    )
    init = [sys.executable, "-c", "import eprflow.cli as cli; print(cli.__file__); cli.main()", "init", folder]
    assert str(tmp_path / "site") in subprocess.run(init, check=True, **options).stdout
    subprocess.run(
        [sys.executable, "-m", "snakemake", "-c1", "--resources", "gpu=1", "results/figures/force_smoothing.png"],
        cwd=folder,
        check=True,
        **options,
    )
    assert (folder / "results/figures/force_smoothing.pdf").exists()
    (folder / "config.yaml").write_text("mine")
    assert "already holds" in subprocess.run(init, **options).stderr and (folder / "config.yaml").read_text() == "mine"


def test_another_programs_arguments_are_left_alone(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["analysis.py", "--config", "mine.yaml"])
    launcher.prepare()
    assert sys.argv == ["analysis.py", "--config", "mine.yaml"]


def test_a_checkout_runs_its_own_code_where_another_copy_is_installed(tmp_path):
    shutil.copytree(ROOT / "workflow/eprflow", tmp_path / "site/eprflow", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "site/eprflow/config/plan.py").write_text("raise ImportError('the installed copy')")
    snakemake(tmp_path, FORCE, "--dry-run", env=os.environ | {"PYTHONPATH": str(tmp_path / "site")})


def test_the_snakefile_and_the_package_name_the_same_oldest_snakemake():
    needs = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    floor = next(need for need in needs if need.startswith("snakemake>=")).removeprefix("snakemake>=").split(",")[0]
    assert f'min_version("{floor}")' in (ROOT / "Snakefile").read_text()


def test_jobs_run_from_an_environment_and_a_folder_with_spaces(tmp_path):
    venv.create(home := tmp_path / "my env", symlinks=True)
    site = Path(sysconfig.get_path("purelib", vars={"base": str(home)}))
    (site / "outer.pth").write_text(f"import site; site.addsitedir({sysconfig.get_path('purelib')!r})")
    line = [home / "bin/python", *command(tmp_path / "my run", FORCE, "--logger", "eprflow")[1:]]
    done = subprocess.run(line, capture_output=True, text=True)
    assert (tmp_path / "my run" / FORCE).exists(), done.stderr
    assert "running on the CPU" in done.stderr and "rule force_curves" not in done.stderr


def test_a_cluster_gets_a_shared_name_for_such_a_python_or_hears_at_once_why_not(tmp_path):
    (python := tmp_path / "my python").symlink_to(shutil.which("echo"))
    name = launcher.plain_name(str(python), tmp_path / "state", shared=True)
    assert name.startswith(str(tmp_path)) and subprocess.getoutput(f"{name} 'a  b'") == "a  b"
    with pytest.raises(EprflowError, match="both paths hold a space"):
        launcher.plain_name(str(python), tmp_path / "my run", shared=True)


@pytest.mark.slow
def test_a_read_only_installation_does_not_keep_old_kernels(tmp_path):
    """A kernel calls into another file, which then changes while every date stays as it was."""
    package = tmp_path / "site/eprflow"
    shutil.copytree(ROOT / "workflow/eprflow", package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "simulation/__pycache__").touch()  # not even root can write into a file
    header = "from eprflow.simulation.compiler import kernel\n"
    (package / "simulation/kernels.py").write_text(
        header + "from eprflow.simulation.cells import inner\n@kernel\ndef outer(): return inner()"
    )
    environment = os.environ | {"PYTHONPATH": str(package.parent), "XDG_CACHE_HOME": str(tmp_path / "cache")}
    environment.pop("NUMBA_CACHE_DIR", None)
    program = "from eprflow.simulation.kernels import outer; print(outer(), len(outer.stats.cache_hits))"
    for value, expected in ((1, "1 0"), (1, "1 1"), (2, "2 0")):
        (package / "simulation/cells.py").write_text(header + f"@kernel\ndef inner(): return {value}")
        os.utime(package / "simulation/cells.py", (0, 0))
        assert subprocess.check_output([sys.executable, "-c", program], env=environment, text=True).strip() == expected
