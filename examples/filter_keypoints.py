"""Clean a DataFrame of keypoints, and measure the flight. Run `wingtrace demo` first."""

import pandas as pd

import wingtrace as wt

table = pd.read_csv("demo/keypoints.csv")  # any table with frame, track, keypoint, x, y and z
tracks = wt.Tracks(table)
print(tracks)

longest = table["track"].mode()[0]
bat = tracks.select(tracks=longest).interpolate(max_gap=5).lowpass(cutoff_hz=40)
print("As an array of (frames, tracks, keypoints, 3):", bat.to_array().shape)

flight = wt.measure_kinematics(bat)
print(f"Median speed: {flight.frames['speed_m_s'].median():.1f} m/s")
print(flight.beats[["frame", "frequency_hz", "amplitude_deg"]].head())
figure = flight.plot()
