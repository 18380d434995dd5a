"""Running real Snakemake in a directory of its own."""

import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

from systems import ROOT

from eprflow import scaffold

TRAP_ONLY = """
checkpoint_seconds: 0.05
experiments:
  ring: {enabled: false}
  mips: {enabled: false}
  trap:
    sweep: {v0: [0.3]}
    baseline: null
    simulation: {replicas: 2, held_out: 1, frames: 2000}
    model: {kind: mlp, width: 8, layers: 1}
    training: {steps: 1500, optimizer: adam}
"""


def with_own_rules(folder, after="", before=""):
    """Make the folder a working directory, whose Snakefile has more rules."""
    for name in scaffold.FILES:
        scaffold.copy(name, folder)
    (folder / "Snakefile").write_text(before + (ROOT / "Snakefile").read_text() + after)


def command(folder, *arguments, gpus=1):
    """It runs the folder's own Snakefile, if it has one."""
    snakefile = Path(folder, "Snakefile") if Path(folder, "Snakefile").exists() else ROOT / "Snakefile"
    resources = ["--resources", f"gpu={gpus}"] if gpus else []
    return [sys.executable, "-m", "snakemake", "-s", snakefile, "-d", folder, *resources, "-c", "2", *arguments]


def snakemake(folder, *arguments, succeeds=True, gpus=1, **options):
    done = subprocess.run(
        command(folder, *arguments, gpus=gpus), stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options
    )
    assert (done.returncode == 0) == succeeds, done.stdout[-6000:]
    return done.stdout


def planned(folder, *arguments):
    """How many jobs of each rule a run would start."""
    return Counter(re.findall(r"^(?:local)?rule (\w+):", snakemake(folder, "--dry-run", *arguments), re.MULTILINE))
