"""Put each camera's 2D keypoints into space. Run `wingtrace demo` first."""

import wingtrace as wt

rig = wt.read_rig("demo/rig.toml")

# The demo's wand stands in for keypoints. For DeepLabCut's files, give read_tracks one a camera.
clicks = wt.read_tracks("demo/wand_xypts.csv").rename({"pt1": "base", "pt2": "tip"})
views = clicks.per_camera()

result = wt.triangulate(rig, views)
print(result)
print(result.tracks.table.head())
figure = result.plot()
