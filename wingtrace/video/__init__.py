"""Frame-exact readers for video files, camera formats and image folders, and an MP4 writer."""
