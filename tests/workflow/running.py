"""Running real Snakemake in a directory of its own."""

import re
import subprocess
import sys
from collections import Counter

from systems import ROOT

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


def command(folder, *arguments, gpus=1):
    resources = ["--resources", f"gpu={gpus}"] if gpus else []
    return [
        sys.executable,
        "-m",
        "snakemake",
        "-s",
        ROOT / "Snakefile",
        "-d",
        folder,
        *resources,
        "-c",
        "2",
        *arguments,
    ]


def snakemake(folder, *arguments, succeeds=True, gpus=1, **options):
    done = subprocess.run(
        command(folder, *arguments, gpus=gpus), stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options
    )
    assert (done.returncode == 0) == succeeds, done.stdout[-6000:]
    return done.stdout


def planned(folder, *arguments):
    """How many jobs of each rule a run would start."""
    return Counter(re.findall(r"^(?:local)?rule (\w+):", snakemake(folder, "--dry-run", *arguments), re.MULTILINE))
