"""trackpy locates and links the spots of rendered images. One spot is dark for two frames."""

from pathlib import Path

import numpy as np
import pandas as pd
import trackpy as tp
from trackpy.artificial import draw_spots
from truth import FRAMES, expect, from_table, record_versions, swimmers

tp.quiet()
x, _ = swimmers(width=240, step=1.5)
seen = [np.delete(spots, 2, 0) if frame in (4, 5) else spots for frame, spots in enumerate(x)]
images = [draw_spots((240, 240), spots[:, ::-1], size=3) for spots in seen]
features = tp.batch(images, 11, minmass=500, processes=1, engine="python")
linking = dict(search_range=8, memory=3, link_strategy="recursive")
tracks = tp.link(features, **linking)
truth = dict(x=from_table(tracks, "frame", "particle", "xy"), time=np.arange(FRAMES), g=None)

tracks.to_csv("linked.csv")
tracks.to_csv("no_index.csv", index=False)
tracks.to_csv("linked.csv.gz")
tracks.to_hdf("fixed.h5", key="tracks")
tracks.to_hdf("table.h5", key="tracks", format="table")
tracks.to_hdf("data_columns.h5", key="tracks", format="table", data_columns=True)
tracks.to_hdf("zlib.h5", key="tracks", complevel=5)
tracks.to_excel("linked.xlsx")
tracks.to_parquet("linked.parquet")

filtered = tp.filter_stubs(tracks, 5)  # `frame` is now both the index and a column
filtered.to_csv("filtered.csv")
filtered.to_hdf("filtered.h5", key="tracks")
filtered.to_excel("filtered.xlsx")
for path in sorted(Path().iterdir()):
    expect(path.name, **truth)

steady = tp.subtract_drift(tracks.copy(), tp.compute_drift(tracks))  # its index has the frame and the particle
steady.to_csv("without_drift.csv")
steady.to_hdf("without_drift.h5", key="tracks")
for name in ["without_drift.csv", "without_drift.h5"]:
    expect(name, **truth | {"x": from_table(steady.reset_index(drop=True), "frame", "particle", "xy")})

for kind in [tp.PandasHDFStore, tp.PandasHDFStoreBig, tp.PandasHDFStoreSingleNode]:
    with kind(name := f"{kind.__name__}.h5") as store:
        for _, frame in tracks.groupby("frame"):
            store.put(frame)
        stored = pd.concat(iter(store))
    expect(name, **truth | {"x": from_table(stored, "frame", "particle", "xy")})

record_versions("trackpy", "pandas", "tables", "openpyxl", "pyarrow")
