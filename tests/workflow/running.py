"""Running real Snakemake in a directory of its own."""

import re
import subprocess
import sys
from collections import Counter

from systems import ROOT


def command(folder, *arguments, snakefile=ROOT / "Snakefile"):
    return [
        sys.executable,
        "-m",
        "snakemake",
        "-s",
        snakefile,
        "-d",
        folder,
        "--resources",
        "gpu=1",
        "--cores",
        "2",
        *arguments,
    ]


def snakemake(folder, *arguments, succeeds=True, **options):
    done = subprocess.run(
        command(folder, *arguments), stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options
    )
    assert (done.returncode == 0) == succeeds, done.stdout[-6000:]
    return done.stdout


def planned(folder, *arguments):
    """How many jobs of each rule a run would start."""
    return Counter(re.findall(r"^(?:local)?rule (\w+):", snakemake(folder, "--dry-run", *arguments), re.MULTILINE))
