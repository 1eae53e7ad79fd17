"""The functions that train, apply and evaluate models of landmarks, bouts, onsets and clips."""
