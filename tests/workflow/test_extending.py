"""Users' rules, hooks and workflows beside ours."""

import subprocess
import sys

import pytest
from running import planned, snakemake, with_own_rules
from systems import ROOT

from eprflow import launcher

FORCE = "results/force.zarr"
EARLY_RULE = """
rule early:
    output: "early.txt"
    shell: "touch {output}"

"""
HOOK = """

onsuccess:
    print("my own hook")
"""
IMPORTER = """
configfile: "config.yaml"

module flow:
    snakefile: %r
    config: config

use rule * from flow as flow_*

rule mine:
    input: "results/force.zarr"
    output: "mine.txt"
    shell: "echo {config[greeting]} $(echo '{config}' | wc -w) > {output}"
"""


def test_a_rule_before_the_includes_and_a_hook_after_them_leave_a_good_run_good(tmp_path):
    with_own_rules(tmp_path, HOOK, EARLY_RULE)
    said = snakemake(tmp_path, "early.txt", FORCE)
    assert "my own hook" in said and "Done in" in said and "stopped" not in said
    assert (tmp_path / "early.txt").exists() and (tmp_path / FORCE).exists()


@pytest.mark.slow
def test_a_module_has_the_presets_and_leaves_its_importers_config_alone(tmp_path):
    (tmp_path / "Snakefile").write_text(IMPORTER % str(ROOT / "Snakefile"))
    (tmp_path / "config.yaml").write_text("greeting: hello")
    snakemake(tmp_path, "mine.txt")
    assert (tmp_path / "mine.txt").read_text() == "hello 2\n"

    (tmp_path / "config.yaml").write_text((ROOT / "config.yaml").read_text() + "greeting: hello")
    said = snakemake(tmp_path, "flow_simulate", "--dry-run", "--config", "preset=quick")
    assert "mips/N512_phi0.5" in said and "mips/N4096" not in said


def test_an_unrelated_workflow_that_mentions_eprflow_runs(tmp_path):
    (tmp_path / "workflow/rules").mkdir(parents=True)
    (tmp_path / "workflow/rules/common.smk").write_text("# These rules are modelled on those of eprflow." + EARLY_RULE)
    (tmp_path / "Snakefile").write_text('include: "workflow/rules/common.smk"')
    assert planned(tmp_path, "early") == {"early": 1}


def test_the_rules_of_an_earlier_release_ask_to_be_renewed_and_then_run(tmp_path):
    with_own_rules(tmp_path)
    (tmp_path / "workflow/rules/planning.smk").rename(tmp_path / "workflow/rules/config.smk")
    (tmp_path / "Snakefile").write_text('include: "workflow/rules/config.smk"')
    assert "eprflow init --renew" in snakemake(tmp_path, succeeds=False)
    subprocess.run([sys.executable, "-m", "eprflow", "init", "--renew", tmp_path], check=True)
    assert planned(tmp_path, FORCE) == {"force_curves": 1}
    assert (tmp_path / "earlier_rules_1/workflow/rules/config.smk").exists()


@pytest.mark.parametrize(
    "line",
    [
        "all --resources gpu=1",
        "--resources gpu=1 -- all",
        "--resources gpu=1 --cores 8 all",
        "--resources=gpu=1 all",
        "--config a=1 b --config a=2",
        "-- --config a=1 b",
        "--set-resources a:gpu=1 all",
    ],
)
def test_command_lines_that_snakemake_may_accept_are_left_alone(line):
    assert launcher.targets_first(line.split()) == line.split()
