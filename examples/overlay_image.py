"""Read an exact frame, and draw the results on it. Run `wingtrace demo` first."""

import wingtrace as wt

with wt.open_video("demo/cam1.mp4") as video:
    print(f"{len(video)} frames at {video.fps:g} a second; frame 80 is {video.frame(80).shape}")

overlay = wt.draw_overlay(wt.read_tracking("demo"), frame=80, follow="clearest")
print("The overlay as an RGB array:", overlay.image().shape)
figure = overlay.plot()
# overlay.save("frame80.png") would write this image.
