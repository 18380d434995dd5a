"""sleap-io saves the predicted poses of animals, of which one is hidden for two frames."""

import numpy as np
import sleap_io as sio
from truth import FRAMES, PARTICLES, animals, expect, record_versions

parts, truth = animals()
skeleton = sio.Skeleton(["head", "thorax", "abdomen"], edges=[("head", "thorax"), ("thorax", "abdomen")])
video = sio.Video("flies.mp4", backend_metadata={"shape": (FRAMES, 600, 600, 1)}, open_backend=False)
tracks = [sio.Track(f"track_{number}") for number in range(PARTICLES)]


def instances(poses):
    return [
        sio.PredictedInstance.from_numpy(
            pose, skeleton, point_scores=np.full(3, 0.9), score=0.9, track=track, tracking_score=0.9
        )
        for pose, track in zip(poses, tracks, strict=True)
        if np.isfinite(pose).all()
    ]


labels = sio.Labels([sio.LabeledFrame(video, number, instances(poses)) for number, poses in enumerate(parts)])
truth["x"] = labels.numpy().mean(2)
sio.save_slp(labels, "predictions.slp")
expect("predictions.slp", **truth)
for preset in ["matlab", "standard"]:
    sio.save_analysis_h5(labels, name := f"{preset}.analysis.h5", preset=preset)
    expect(name, **truth)
for layout in ["sleap", "dlc", "points", "instances", "frames"]:
    sio.save_csv(labels, name := f"{layout}.csv", format=layout)
    expect(name, **truth)

# A user's correction stays in the file beside the prediction that it replaces.
predicted = labels[3].instances[0]
corrected = sio.Instance.from_numpy(predicted.numpy() + 2, skeleton, track=predicted.track, from_predicted=predicted)
labels[3].instances.append(corrected)
sio.save_slp(labels, "proofread.slp")
expect("proofread.slp", **truth | {"x": labels.numpy().mean(2)})

record_versions("sleap-io")
