import pytest

from wingtrace import InputError
from wingtrace.formats import labels

BOUTS = "behavior,start,stop,track\nhover,10,20,\nfeed,30,45,\n"


@pytest.mark.parametrize(
    ("kind", "text"),
    [
        (labels.BOUTS, f"{BOUTS}Total,40,65,\n"),
        (labels.STARTS, "behavior,frame,track\nhover,10,1\nfeed,30,2\nSUM,40,3\n"),
    ],
)
def test_a_spreadsheets_total_is_not_taken_for_a_label(tmp_path, kind, text):
    kind.path_in(tmp_path).write_text(text)
    with pytest.raises(InputError, match=r"(?s)line 4.*a total"):
        labels.read_rows(kind, tmp_path)


@pytest.mark.parametrize("last", ["Total,50,65,", "land,40,65,"])
def test_a_bout_that_only_looks_like_a_total_is_kept(tmp_path, last):
    labels.BOUTS.path_in(tmp_path).write_text(f"{BOUTS}{last}\n")
    assert labels.read_rows(labels.BOUTS, tmp_path)[2]["behavior"] == last.split(",")[0]
