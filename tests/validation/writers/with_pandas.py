"""pandas saves frames that are shaped like DeepLabCut's, by the call that DeepLabCut makes."""

import numpy as np
import pandas as pd
from truth import FRAMES, PARTICLES, animals, expect, record_versions

parts, truth = animals()
values = np.concatenate([parts, np.where(np.isnan(parts[..., :1]), np.nan, 0.99)], -1)
levels = {
    "scorer": ["DLC_resnet50_miceJan1shuffle1_100000"],
    "individuals": [f"mouse{number + 1}" for number in range(PARTICLES)],
    "bodyparts": ["snout", "centre", "tailbase"],
    "coords": ["x", "y", "likelihood"],
}


def save(name, values, levels, truth):
    columns = pd.MultiIndex.from_product(levels.values(), names=list(levels))
    frame = pd.DataFrame(values.reshape(FRAMES, -1), columns=columns)
    frame.to_hdf(f"{name}.h5", key="df_with_missing", format="table", mode="w")
    frame.to_hdf(f"{name}_fixed.h5", key="df_with_missing", mode="w")
    frame.to_csv(f"{name}.csv")
    for ending in [".h5", "_fixed.h5", ".csv"]:
        expect(name + ending, **truth)


save("several_animals", values, levels, truth)
del levels["individuals"]
save("one_animal", values[:, 0], levels, truth | {name: truth[name][:, :1] for name in "xg"})

record_versions("pandas", "tables")
