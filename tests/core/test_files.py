from pathlib import Path

import pytest

from wingtrace import InputError
from wingtrace.core.files import write_together


def test_when_one_file_fails_none_is_replaced_and_no_scratch_is_left(tmp_path, monkeypatch):
    first, second = tmp_path / "rig.toml", tmp_path / "rig.html"
    first.write_text("old")
    write_bytes = Path.write_bytes

    def until_the_disk_is_full(path, data):
        write_bytes(path, data[:1])
        if "html" in path.name:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", until_the_disk_is_full)
    with pytest.raises(InputError, match=r"rig\.html.*No space left"):
        write_together({first: "new", second: "new"})
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("rig.toml", "old")]
