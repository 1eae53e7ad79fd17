"""Checking a table of tracks, from a file or a user, and giving it its one form."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from wingtrace.core.errors import InputError, listing
from wingtrace.core.names import are_numbered, natural_key
from wingtrace.core.units import Unit, find_unit, parse_unit

UNIT = "length_unit"  # only 3D points that are not in metres need this column
NAMES = ("keypoint", "camera", "individual", UNIT)
MEASURES = (
    "x",
    "y",
    "z",
    "time",
    "confidence",
    "views",
    "error_px",
    "sigma_x",
    "sigma_y",
    "sigma_z",
)
COLUMNS = ("frame", "track", "keypoint", *MEASURES, "camera", "individual", UNIT)

Blame = Callable[[str, str, int], InputError]  # cause, remedy, row


def _make_categorical(column: pd.Series, listed: list[str] | None) -> pd.Categorical:
    """In the order that the file lists, else by number, else as they first appear."""
    codes, values = pd.factorize(column)
    texts = values.astype("str").tolist()
    names = list(dict.fromkeys(filter(None, texts)))
    if are_numbered(names):
        names.sort(key=natural_key)
    places = {name: place for place, name in enumerate(dict.fromkeys([*(listed or []), *names]))}
    recoded = np.array([places[text] if text else -1 for text in texts] + [-1], np.int32)
    return pd.Categorical.from_codes(recoded[codes], pd.Index(list(places), dtype="str"))


def _ascends(table: pd.DataFrame, keys: list[str]) -> bool:
    """Whether the rows rise strictly, which shows cheaply that none repeats another."""
    is_tied = np.ones(max(len(table) - 1, 0), bool)
    for name in keys:
        values = (table[name].cat.codes if name in NAMES else table[name]).to_numpy()
        if (is_tied & (values[1:] < values[:-1])).any():
            return False
        is_tied &= values[1:] == values[:-1]
    return not is_tied.any()


def get_unit(table: pd.DataFrame) -> Unit | None:
    """The unit that a table of points states, if any."""
    return parse_unit(table[UNIT].iloc[0], UNIT) if UNIT in table and len(table) else None


def with_unit(table: pd.DataFrame, unit: str | None) -> pd.DataFrame:
    """The same numbers, stated to be in this unit. Metres and pixels go without saying."""
    if unit in (None, Unit.M) or "z" not in table:
        return table.drop(columns=UNIT) if UNIT in table else table
    names = pd.Index([str(unit)], dtype="str")
    return table.assign(**{UNIT: pd.Categorical.from_codes(np.zeros(len(table), np.int8), names)})


def check_table(
    table: pd.DataFrame, blame: Blame, facts: Mapping[str, Any]
) -> tuple[pd.DataFrame, int]:
    """The rows that were seen, and the number of frames. `facts` may give the order of names."""

    def refuse(wrong: Any, cause: str, remedy: str) -> None:
        if wrong.any():
            raise blame(cause, remedy, int(np.argmax(wrong)))

    defaults = {"frame": np.arange(len(table)), "track": 0, "keypoint": "center"}
    table = table.assign(**{name: value for name, value in defaults.items() if name not in table})
    if "z" in table and len(table) and table["z"].isna().all() and table["x"].notna().any():
        table = table.drop(columns="z")
    if not pd.api.types.is_numeric_dtype(table["track"]):
        refuse(
            table["track"].isna() | (table["track"] == ""), "the track is missing.", "Fill it in."
        )
        names = _make_categorical(table["track"], None)
        table = table.assign(track=names.codes, individual=names)
    for name in ("frame", "track"):
        values = table[name].to_numpy(dtype=np.float64, na_value=np.nan)
        wrong = ~((values == np.round(values)) & (values >= 0) & (values < 2**53))
        refuse(wrong, f"the {name} is not a whole number.", "Count from 0, in every row.")
        table[name] = values.astype(np.int64)
    if UNIT in table and len(table):
        codes, words = pd.factorize(table[UNIT], use_na_sentinel=False)
        units = [find_unit(word) for word in words]
        is_wrong = np.array([unit is None or unit != units[0] for unit in units])[codes]
        remedy = f"Give one of {listing(Unit)}, the same in every row."
        refuse(is_wrong, f"the {UNIT} is unknown, or differs from the first row's.", remedy)
        table = with_unit(table, units[0])
    for name in (name for name in NAMES if name in table):
        table[name] = _make_categorical(table[name], facts.get(name))
        if name != "individual":
            refuse(table[name].isna(), f"the {name} has no name.", "Fill it in.")
    keys = [name for name in ("frame", "track", "keypoint", "camera") if name in table]
    others = [name for name in keys if name != "frame"]
    if not any(_ascends(table, order) for order in (keys, [*others, "frame"])):
        refuse(
            table.duplicated(keys),
            f"an earlier row has the same {', '.join(keys)}.",
            "Keep one of them, or give each animal its own track.",
        )
    missing = table[[axis for axis in "xyz" if axis in table]].isna().to_numpy()
    unseen = missing.all(axis=1)
    refuse(missing.any(axis=1) & ~unseen, "a coordinate is missing.", "Fill in all, or none.")
    frames = max(facts.get("frame_count", 0), int(table["frame"].to_numpy().max(initial=-1)) + 1)
    return order_columns(table[~unseen] if unseen.any() else table).reset_index(drop=True), frames


def normalize_column_name(name: str) -> str:
    plain = name.strip().casefold().replace(" ", "_")
    return plain if plain in COLUMNS else name


def order_columns(table: pd.DataFrame) -> pd.DataFrame:
    known = [name for name in COLUMNS if name in table]
    return table[[*known, *(name for name in table if name not in known)]]


def pick_columns(given: Any, *wanted: Sequence[str]) -> Any:
    """Of a DataFrame, the first of these sets of columns that it has; anything else as it is."""
    if isinstance(given, pd.DataFrame):
        table = given.rename(columns=lambda name: str(name).strip().casefold())
        return next((table[list(names)] for names in wanted if set(names) <= set(table)), given)
    return given


def check_dataframe(given: Any) -> tuple[pd.DataFrame, int]:
    """Do what `check_table` does for a user's DataFrame, which is left as it is."""
    remedy = "Give the columns frame, x and y, and any of z, track, keypoint and confidence."
    if not isinstance(given, pd.DataFrame):
        cause = f"this is a {type(given).__name__}, and not a table of tracks."
        raise InputError(cause, "Give a DataFrame; `Tracks.from_array` takes arrays.")
    if given.columns.nlevels > 1:
        raise InputError("the columns have several levels.", "Give the file to `read_tracks`.")
    table = given.rename(columns=lambda name: normalize_column_name(str(name)))
    if levels := [
        n for n in table.index.names if normalize_column_name(str(n)) in set(COLUMNS) - set(table)
    ]:
        table = table.reset_index(levels).rename(columns=normalize_column_name)
    # Rows stand for frames only where nothing suggests that some were left out, or are others'.
    is_series = table.index.equals(pd.RangeIndex(len(table))) and set(table) <= set(MEASURES)
    if missing := [n for n in ("x", "y", *["frame"] * (not is_series)) if n not in table]:
        raise InputError(f"the table has no column {listing(missing)}.", remedy)
    if table.columns.has_duplicates:
        twice = table.columns[table.columns.duplicated()][0]
        raise InputError(f"two columns are called {twice}.", "Remove or rename one.")

    def blame(cause: str, remedy: str, row: int) -> InputError:
        return InputError(cause, remedy, place=f"row {given.index[row]}")

    for name in (name for name in ("frame", *MEASURES) if name in table):
        numbers = pd.to_numeric(table[name], errors="coerce").astype(np.float64)
        is_wrong = (numbers.isna() & table[name].notna()) | np.isinf(numbers)
        if is_wrong.any() or table[name].dtype.kind in "mM":
            raise blame(f"the {name} is no number.", "Give NaN if unknown.", is_wrong.argmax())
        table[name] = numbers
    listed = {
        name: list(map(str, table[name].cat.categories))
        for name in NAMES
        if name in table and table[name].dtype == "category"
    }
    return check_table(table.reset_index(drop=True), blame, listed)
