import pytest

from wingtrace.core.errors import InputError
from wingtrace.formats.bouts.reading import read_bouts


class Labels:
    """Saves a text as labels.csv, and reads it."""

    def __init__(self, path):
        self.path = path

    def read(self, text, **options):
        self.path.write_bytes(text.encode() if isinstance(text, str) else text)
        return read_bouts(self.path, **options)

    def rows(self, text, columns=("behavior", "start", "stop"), **options):
        table = self.read(text, **options).table[list(columns)]
        return sorted(map(tuple, table.fillna("").to_numpy().tolist()))

    def error(self, text, **options):
        with pytest.raises(InputError) as caught:
            self.read(text, **options)
        assert caught.value.file == self.path
        assert caught.value.remedy
        return str(caught.value)


@pytest.fixture
def labels(tmp_path):
    return Labels(tmp_path / "labels.csv")
