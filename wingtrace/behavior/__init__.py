"""Measuring and recognising behaviour: wingbeat, kinematics, bouts, onsets and clips."""
