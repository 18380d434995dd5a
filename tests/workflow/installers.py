"""Install the wheel with pip and with uv, in both orders, and run the workflow's tests on the oldest Snakemake.

This needs the package index, so `make test` leaves it out.
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[2]
LOCK = ROOT / "envs/requirements.lock"
TYPED = ["--cores", "8", "--resources", "gpu=1", "all", "--dry-run", "--quiet"]
FIGURE = "results/figures/force_smoothing.png"


def run(*command, **options):
    subprocess.run(command, check=True, **options)


def environment(folder):
    run(sys.executable, "-m", "venv", folder)
    return folder / "bin"


def works_as_typed(scripts, folder):
    run(scripts / "eprflow", "init", folder)
    run(scripts / "snakemake", *TYPED, cwd=folder)


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        run(sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder, cwd=ROOT)
        wheel, scripts, tools = next(folder.glob("*.whl")), environment(folder / "my env"), environment(folder / "uv")
        run(tools / "pip", "install", "--quiet", "uv")
        uv, pip = [tools / "uv", "--quiet", "pip"], [scripts / "python", "-m", "pip", "--quiet"]
        into = ["--python", scripts / "python"]
        pin = re.search("^snakemake==.*", LOCK.read_text(), re.MULTILINE)[0]

        # Only what the wheel declares is installed, so the report shows whether that is enough.
        run(*uv, "install", *into, "--constraint", LOCK, wheel)
        works_as_typed(scripts, folder / "first")
        for report in ([], ["--report", "report.html"]):
            run(scripts / "snakemake", FIGURE, "--cores", "1", "--quiet", *report, cwd=folder / "first")

        for tool, options in ((pip, []), (uv, into)):
            for order in ([wheel, pin], [pin, wheel]):
                for package in order:
                    run(*tool, "install", *options, "--no-deps", "--force-reinstall", package)
                works_as_typed(scripts, Path(tempfile.mkdtemp(dir=folder)))
            run(*tool, "uninstall", *(options or ["--yes"]), "eprflow")
            run(scripts / "snakemake", "--version")

        floor = re.search(r'min_version\("(.*)"\)', (ROOT / "Snakefile").read_text())[1]
        run(*uv, "install", *into, "--requirement", LOCK)
        run(*uv, "install", *into, f"snakemake=={floor}", "--editable", ROOT)
        tests = [f"tests/workflow/test_{topic}.py" for topic in ("reruns", "devices", "quick")]
        run(scripts / "python", "-m", "pytest", "--numprocesses", "2", "--dist", "loadgroup", *tests, cwd=ROOT)
    print(f"pip and uv work in either order, and so does Snakemake {floor}.")


main()
