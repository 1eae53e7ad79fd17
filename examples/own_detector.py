"""Track what a detector of your own finds. Run `wingtrace demo` first."""

import cv2

import wingtrace as wt


class WarmBodies:
    """Finds what is much warmer than the same pixel of the first frame."""

    def detect(self, frames):
        first = None
        for frame in frames:
            first = frame if first is None else first
            is_warm = cv2.medianBlur(cv2.subtract(frame, first), 3) > 40
            centres = cv2.connectedComponentsWithStats(is_warm.astype("uint8"))[3]
            yield centres[1:]  # x and y of each animal; the first is the background


tracking = wt.track("demo/cam1.mp4", detector=WarmBodies(), stop=80)
print(tracking)
figure = tracking.plot()
