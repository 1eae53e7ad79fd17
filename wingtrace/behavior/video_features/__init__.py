"""Features of video itself, shared by bouts, onsets and clips."""
