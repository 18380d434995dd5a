"""OVITO's side of the benchmark: peer_ovito.py START N. It reads every frame, and leaves the particles unsorted."""

import sys
from pathlib import Path

from measuring import DUMP, DUMPED_FRAMES, report, throughput
from ovito.io import import_file

FOLDER, N = Path(sys.argv[1]).parent, int(sys.argv[2])
COPIES = iter(range(100))


def read():
    link = FOLDER / f"{next(COPIES)}.{DUMP}"  # under a name that it knows, OVITO would recall where the frames start
    link.unlink(missing_ok=True)
    link.hardlink_to(FOLDER / DUMP)
    pipeline = import_file(link)
    assert sum(pipeline.compute(frame).particles.count for frame in range(pipeline.num_frames)) == N * DUMPED_FRAMES


report(throughput(read, N * DUMPED_FRAMES))
