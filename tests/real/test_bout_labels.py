from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from wingtrace.core.errors import DataWarning, InputError
from wingtrace.formats.bouts.reading import read_bouts
from wingtrace.formats.bouts.writing import encode_boris


@pytest.fixture
def samples(data):
    return data / "annotation-formats"


def frames_of(bouts, name):
    mask = np.zeros(bouts.frame_count, bool)
    for start, stop in bouts.only([name]).table[["start", "stop"]].to_numpy():
        mask[start:stop] = True
    return mask


def test_old_and_new_tabular_exports_agree(samples):
    new = read_bouts(samples / "excerpts/boris9_tabular_observation1.csv")
    assert new.table.iloc[1].tolist() == ["s", 248, 405, -1, "subject1"]  # 9.9 s to 16.2 s
    for name in ("test_export_events_tabular.csv", "test_export_events_tabular.tsv", "test.boris"):
        other = read_bouts(samples / "boris" / name, observation="observation #1")
        pd.testing.assert_frame_equal(other.table, new.table)
        assert (other.frame_count, other.fps) == (8999, 25)


@pytest.mark.parametrize(
    "name", ["boris/test_export_aggregated_events_test_full_1.tsv", "boris/test.boris"]
)
def test_old_and_new_aggregated_exports_agree(samples, name):
    names = name, "excerpts/boris9_aggregated_observation2.csv"
    with pytest.warns(DataWarning, match="one after another"):
        old, new = (read_bouts(samples / n, observation="observation #2") for n in names)
    assert len(new) == 18
    pd.testing.assert_frame_equal(old.table, new.table)


def test_flawed_boris_files_are_refused(samples):
    with pytest.raises(InputError, match="never stops"):
        read_bouts(samples / "boris/test.boris", observation="live not paired", fps=25)
    with pytest.raises(InputError, match="without their header"):
        read_bouts(samples / "boris/test_export_aggregated_events_test_full_2.tsv")


def test_our_export_has_the_columns_of_boris_9(samples):
    real = pd.read_csv(samples / "excerpts/boris9_aggregated_observation2.csv")
    bouts = read_bouts(samples / "caltech/9_annot.txt")
    header = encode_boris(bouts, Path("a.csv"), 30).decode().splitlines()[0]
    assert header.split(",") == list(real.drop(columns=["a", "b", "c"]))


def test_bentos_bouts_last_as_long_as_its_durations_say(samples):
    path = samples / "excerpts/bento_example.excerpt.annot"
    rows = np.loadtxt([line for line in path.read_text().splitlines() if line[:1].isdigit()])
    bouts = read_bouts(path)
    durations = rows[rows[:, 0].argsort(), 2]
    assert sorted(bouts.column("stop") - bouts.column("start")) == sorted(np.round(durations * 30))
    assert (bouts.column("start")[0], bouts.frame_count) == (79, 19955)


@pytest.mark.parametrize(
    ("name", "column", "fps"),
    [
        ("annotation-formats/excerpts/solomon.excerpt.csv", "Behaviour", 25),
        ("subtle-mouse3d/annots/adult_6112.csv.gz", "0", 20),
    ],
)
def test_columns_of_names_match_pandas_frame_by_frame(data, name, column, fps):
    bouts, names = read_bouts(data / name), pd.read_csv(data / name, keep_default_na=False)[column]
    assert bouts.fps == fps
    for behavior in set(names) - {""}:
        assert_array_equal(frames_of(bouts, behavior), names == behavior)


@pytest.mark.parametrize(
    ("name", "skipped"),
    [
        ("annotation-formats/excerpts/deepethogram_labels.excerpt.csv", 2),
        ("raters-calms21/Recording_4/humanAnnotation_1.csv.gz", 0),
    ],
)
def test_columns_of_flags_match_pandas_frame_by_frame(data, name, skipped):
    bouts, flags = read_bouts(data / name), pd.read_csv(data / name).iloc[:, skipped:]
    assert bouts.behaviors == tuple(flags)
    for behavior in flags:
        assert_array_equal(frames_of(bouts, behavior), flags[behavior])


def test_the_rats_scored_windows_have_their_published_length(data):
    for number in range(2, 59, 8):
        bouts = read_bouts(data / f"rat-social/annotations/{number}_annot.txt", channel="S1")
        assert_array_equal(bouts.column("start"), np.r_[0, bouts.column("stop")[:-1]])
        assert (~frames_of(bouts, "base")).sum() == (13003 if number == 50 else 12000)
