"""Run every rule of the quick preset under `--sdm conda`, and see that an edited pin reruns what uses it.

It needs conda on the PATH, or else micromamba, with which it installs conda from conda-forge.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from eprflow import scaffold

ROOT = Path(__file__).parents[2]
EXTRAS = ["movies", "export", "report_pages", "comparison", "retrain"]
FIGURE = "results/figures/force_smoothing.png"


def with_conda(folder):
    """The environment variables of a shell that has conda."""
    if shutil.which("conda"):
        return dict(os.environ)
    if not shutil.which("micromamba"):
        sys.exit("This check needs conda or micromamba on the PATH.")
    create = [
        "micromamba",
        "create",
        "--yes",
        "--quiet",
        "--prefix",
        folder,
        "--override-channels",
        "-c",
        "conda-forge",
    ]
    subprocess.run([*create, "conda"], check=True)
    return os.environ | {"PATH": os.pathsep.join([os.environ["PATH"], str(folder / "bin")])}


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name, "run")
        folder.mkdir()
        for part in scaffold.FILES:
            scaffold.copy(part, folder)
        options = {"cwd": folder, "env": with_conda(Path(name, "conda")), "check": True}
        snakemake = [sys.executable, "-m", "snakemake", "--cores", "2", "--sdm", "conda"]
        quick = [*snakemake, "--config", "preset=quick", "--"]
        subprocess.run([*quick, "all", *EXTRAS], **options)

        pins = folder / "envs/plotting.yaml"
        pins.write_text(pins.read_text() + "      - six==1.16.0\n")
        subprocess.run([*quick, FIGURE], **options)
        drawn = folder / "results/logs/figures/force_smoothing.log"
        assert drawn.stat().st_mtime > pins.stat().st_mtime and "were taken" not in drawn.read_text()

        data = f"experiments={{abp: {{data: {{path: '{ROOT}/tests/data/abp.lammpstrj.gz'}}}}}}"
        subprocess.run([*snakemake, "--configfile", "examples/abp.yaml", "--config", data, "--", "simulate"], **options)
        version = subprocess.run(["conda", "--version"], capture_output=True, text=True, **options).stdout.strip()
    print(f"Every stage ran in its own environment under {version}, and an edited pin was noticed.")


main()
