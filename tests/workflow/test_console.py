"""What real runs say, on a terminal and off it."""

import os
import pty
import signal

import psutil
import pytest
from running import command, snakemake, with_own_rules

OWN_RULES = """

rule waits:
    output: "waited"
    shell: "while test ! -e go; do sleep 0.05; done; touch waited"

rule breaks:
    output: "broken"
    log: "breaks.log"
    shell: "echo no such column > {log}; exit 3"
"""


def read_until(terminal, text):
    seen = b""
    while text not in seen:
        seen += os.read(terminal, 4096)
    return seen


@pytest.mark.slow
def test_a_terminal_gets_one_display_and_a_killed_run_resumes_once_it_is_unlocked(tmp_path):
    with_own_rules(tmp_path, OWN_RULES)
    terminal, theirs = pty.openpty()
    options = {"stdout": theirs, "stderr": theirs, "env": os.environ | {"TERM": "xterm"}, "start_new_session": True}
    run = psutil.Popen(command(tmp_path, "waits"), **options)
    os.close(theirs)
    try:
        seen = read_until(terminal, b"0:02 spent")
        assert b"0 of 1 jobs done" in seen and b"  waits" in seen and b"\x1b[2K" in seen and b"rule waits" not in seen
        assert b"left" not in seen, "no end is foretold"
        assert "cannot be locked" in snakemake(tmp_path, "waits", succeeds=False)
    finally:
        family = run.children(recursive=True)
        os.killpg(run.pid, signal.SIGKILL)
        psutil.wait_procs([run, *family], timeout=5)
    (tmp_path / "go").touch()
    snakemake(tmp_path, "--unlock")
    assert "Done in" in snakemake(tmp_path, "waits") and (tmp_path / "waited").exists()


def test_a_failure_is_shown_once_with_its_log_and_verbose_brings_snakemake_back(tmp_path):
    with_own_rules(tmp_path, OWN_RULES)
    said = snakemake(tmp_path, "breaks", succeeds=False)
    assert said.count("Failed: breaks: no such column") == said.count(str(tmp_path / "breaks.log")) == 1
    assert "Error in rule" not in said and "\x1b" not in said
    assert "Error in rule breaks" in next(tmp_path.glob(".snakemake/log/*")).read_text()
    assert "Error in rule breaks" in snakemake(tmp_path, "breaks", "--verbose", succeeds=False)
