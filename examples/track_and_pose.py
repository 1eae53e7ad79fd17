"""From videos to paths, pose and wingbeat, all in memory. Run `wingtrace demo` first."""

import wingtrace as wt

videos = ["demo/cam1.mp4", "demo/cam2.mp4", "demo/cam3.mp4"]
tracking = wt.track(videos, rig="demo/rig.toml", fps=131.5, stop=80)
print(tracking.animals[["track", "start", "stop"]])

longest = (tracking.animals["stop"] - tracking.animals["start"]).idxmax()
pose = wt.fit_pose(tracking, body="bat", tracks=tracking.animals["track"][longest])
print(pose)
print(wt.measure_wingbeat(pose))

figure = tracking.plot()
# tracking.save("dusk") and pose.save("dusk") would write what the commands write.
