"""The work of `wingtrace onsets`."""
