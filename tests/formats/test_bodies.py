import numpy as np
import pytest

from wingtrace import InputError
from wingtrace.formats.bodies import find_body_file, read_body

BIRD = find_body_file("bird").read_text()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_copy_saved_on_windows_is_the_same_body(tmp_path, encoding):
    (path := tmp_path / "crow.toml").write_text(BIRD, encoding, newline="\r\n")
    assert np.array_equal(read_body(path).stations, read_body("bird").stations)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("wingspan_m = 0.7", "wingspan_m = 700", "wingspan_m: it must be the span in metres"),
        ("wingspan_m", "wingspan", "Is it 'wingspan_m'"),
        ("wrist = 0.22", "wrist = 0.6", "wing.wrist"),
        ("wrist = 0.22", 'wrist = "middle"', "wing.wrist: it must be a number"),
        ("[0.5, 0.0, -0.02", "[0.35, 0.0, -0.02", "wing.outline"),
        ("[0.38, 0.06, -0.11, 1.0]", "[0.38, 0.06, -0.11]", "rows of 4 numbers"),
        ("fold = [0.05, ", "fold = [", "stroke.fold: it must be a list of 10"),
        ("[stroke]", "[trunk.stroke]", "'stroke' is unknown"),
        ("format_version = 1", "format_version = 2", "newer wingtrace"),
        ("wingbeat_hz = 5.0", "wingbeat_hz = 5,0", "line 5"),
    ],
)
def test_a_mistake_is_named(tmp_path, old, new, message):
    (path := tmp_path / "crow.toml").write_text(BIRD.replace(old, new))
    with pytest.raises(InputError, match=message) as raised:
        read_body(path)
    assert raised.value.file == path
