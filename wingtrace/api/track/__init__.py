"""Videos or tables of detections in, a folder of tracks out."""
