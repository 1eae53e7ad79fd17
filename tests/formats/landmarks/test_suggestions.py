from pathlib import Path

import pytest

from wingtrace import InputError
from wingtrace.formats.landmarks.suggestions import LIST, read_suggestions

FROM_WINDOWS = "video,frame,image\nday1\\cam1.mp4,3,labeled-data\\cam1\\img3.png\n"


def test_a_list_from_windows_names_the_same_files_anywhere(tmp_path):
    (tmp_path / LIST).write_text(FROM_WINDOWS)
    assert read_suggestions(tmp_path) == [
        (Path("day1", "cam1.mp4"), 3, Path("labeled-data", "cam1", "img3.png"))
    ]


def test_a_row_without_an_image_is_named(tmp_path):
    (tmp_path / LIST).write_text(f"{FROM_WINDOWS}Total,3,\n")
    with pytest.raises(InputError, match=r"(?s)line 3.*lacks its video or its image"):
        read_suggestions(tmp_path)
