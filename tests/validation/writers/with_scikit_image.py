"""scikit-image measures labelled ellipses. Its centroids are in rows and columns, and its orientations have no head."""

import numpy as np
import pandas as pd
from skimage.draw import ellipse
from skimage.measure import regionprops, regionprops_table
from truth import FRAMES, expect, record_versions, swimmers

images = np.zeros((FRAMES, 320, 320), int)
for image, positions, directions in zip(images, *swimmers(width=320, step=2), strict=True):
    for label, ((x, y), (gx, gy)) in enumerate(zip(positions, directions, strict=True), 1):
        image[ellipse(y, x, 3, 8, image.shape, rotation=-np.arctan2(gy, gx))] = label
x = [[region.centroid[::-1] for region in regionprops(image)] for image in images]

shapes = ["area", "orientation", "axis_major_length", "axis_minor_length", "bbox", "centroid_local"]
for name, properties in {"centroids.csv": [], "shapes.csv": shapes}.items():
    tables = [pd.DataFrame(regionprops_table(image, properties=["label", "centroid", *properties])) for image in images]
    pd.concat(table.assign(frame=number) for number, table in enumerate(tables)).to_csv(name)
    expect(name, x=x, time=np.arange(FRAMES), g=None)

record_versions("scikit-image")
