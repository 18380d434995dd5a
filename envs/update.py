"""Rewrite the conda environments from the lock. Run it in an environment that was installed from the lock."""

from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

FOLDER = Path(__file__).parent
PYTHON, PIP = "3.12.8", "25.0.1"
SHARED = ["jaxtyping", "numpy", "pandas", "pydantic", "pyyaml", "tqdm", "xarray", "zarr"]
READERS = ["backports-zstd", "defusedxml", "gsd", "h5py", "lz4", "mdanalysis", "netcdf4", "pyarrow", "python-calamine"]
ENVIRONMENTS = {
    "compute": [*SHARED, "diffrax", "equinox", "filelock", "jax", "numba", "optax", "scipy"],
    "analysis": [*SHARED, *READERS, "numba", "scipy"],
    "plotting": [*SHARED, "imageio-ffmpeg", "jinja2", "matplotlib"],
}


def closure(names: list[str]) -> set[str]:
    found: set[str] = set()
    pending = list(names)
    while pending:
        if (name := canonicalize_name(pending.pop())) not in found:
            found.add(name)
            needs = map(Requirement, metadata.requires(name) or [])
            pending += [need.name for need in needs if not need.marker or need.marker.evaluate({"extra": ""})]
    return found


def render(names: list[str]) -> str:
    wanted = closure(names)
    pins = [line for line in (FOLDER / "requirements.lock").read_text().split() if line.split("==")[0] in wanted]
    head = ["# Written by update.py from requirements.lock.", "channels:", "  - conda-forge"]
    head += ["dependencies:", f"  - python={PYTHON}", f"  - pip={PIP}", "  - pip:"]
    return "\n".join([*head, *(f"      - {pin}" for pin in pins), ""])


if __name__ == "__main__":
    for environment, names in ENVIRONMENTS.items():
        (FOLDER / f"{environment}.yaml").write_text(render(names))
