"""Run every rule of the quick preset with only its own environment's pins, and without eprflow installed.

This stands in for conda: each environment is a clean venv.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import yaml

ROOT = Path(__file__).parents[2]

# Runs Snakemake, with each script started by the Python of its rule's environment. Snakemake appends its own
# site-packages to a script's path; JAIL lets a script's own imports see nothing of them.
LAUNCH = """
import sys
from pathlib import Path
from snakemake.cli import main
from snakemake.script import PythonScript

folder, rules = Path(sys.argv.pop(1)), {rules!r}
JAIL = (
    "sys.path = [p for p in sys.path if not p.startswith({prefix!r})]\\n"
    "[sys.modules.pop(n) for n, m in list(sys.modules.items())"
    " if (getattr(m, '__file__', None) or '').startswith({prefix!r}) and not n.startswith('snakemake')]\\n"
)
PythonScript.write_script = lambda self, preamble, file: file.write((preamble + JAIL + self.source).encode())
PythonScript.execute_script = lambda self, name, edit=False: self._execute_cmd(
    "{{python:q}} {{name:q}}", python=str(folder / rules[self.rulename] / "bin/python"), name=name
)
main()
"""


def main():
    rules = {}
    for text in (path.read_text() for path in (ROOT / "workflow/rules").glob("*.smk")):
        for body in f"\n{text}".split("\nrule ")[1:]:
            rules[body.split(":")[0]] = body.split("envs/")[1].split(".yaml")[0]
    with tempfile.TemporaryDirectory() as folder:
        for name in sorted(set(rules.values())):
            pins = yaml.safe_load((ROOT / f"envs/{name}.yaml").read_text())["dependencies"][-1]["pip"]
            subprocess.run([sys.executable, "-m", "venv", Path(folder, name)], check=True)
            pip = [Path(folder, name, "bin/python"), "-m", "pip"]
            subprocess.run([*pip, "install", "--quiet", "--no-deps", *pins], check=True)
            subprocess.run([*pip, "check"], check=True)
        launch = [sys.executable, "-c", LAUNCH.format(rules=rules, prefix=sys.prefix), folder]
        launch += ["-s", ROOT / "Snakefile", "-d", Path(folder, "run"), "--cores", "2", "--force-use-threads"]
        extras = ["movies", "export", "report_pages", "comparison", "retrain"]
        subprocess.run([*launch, "all", *extras, "--config", "preset=quick"], check=True)
        data = f"experiments={{abp: {{data: {{path: '{ROOT}/tests/data/abp.lammpstrj.gz'}}}}}}"
        subprocess.run([*launch, "simulate", "--configfile", ROOT / "examples/abp.yaml", "--config", data], check=True)
    print(f"All {len(rules)} rules ran in their own environments.")


main()
