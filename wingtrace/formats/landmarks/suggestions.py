"""The list of frames that `landmarks suggest` writes."""

from pathlib import Path

from wingtrace.formats.landmarks.rows import parse_path
from wingtrace.formats.text.worded import read_table_with

LIST, GUESSES = "suggestions.csv", "machinelabels.csv"


def read_suggestions(folder: Path) -> list[tuple[Path, int, Path]]:
    """Return each suggestion's video, its frame there, and its image."""
    table = read_table_with(folder / LIST, "video")
    header = [name.casefold() for name in table.header]
    if not {"video", "frame", "image"} <= set(header):
        remedy = "Give a folder that `wingtrace landmarks suggest` wrote."
        raise table.error("the columns video, frame and image are not all there.", remedy)
    videos, images = (
        [Path(parse_path(cell)) for cell in table.words(header.index(name))]
        for name in ("video", "image")
    )
    for row, (video, image) in enumerate(zip(videos, images, strict=True)):
        if not video.name or not image.name:
            raise table.error("this row lacks its video or its image.", "Delete it.", row)
    frames = table.whole_numbers(header.index("frame"), "frame").tolist()
    return list(zip(videos, frames, images, strict=True))
