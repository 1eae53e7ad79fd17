"""The table of known positions on a calibration object."""

from pathlib import Path

from wingtrace.core.arrays import Floats
from wingtrace.formats.dltdv.tables import require_whole_positions
from wingtrace.formats.text.table import read_table


def read_known_points(path: Path) -> Floats:
    """(points, 3), from columns called x, y and z, or from a table of just three columns."""
    table = read_table(path).without_counters().without_blank_rows()
    names = [name.casefold() for name in table.header]
    if set("xyz") <= set(names):
        columns = [names.index(axis) for axis in "xyz"]
    elif table.width == 3:
        columns = [0, 1, 2]
    else:
        raise table.error(
            f"there are {table.width} columns, and none are called x, y and z.",
            "Give x, y and z in metres, with a row for each point.",
        )
    points = table.numbers(columns)
    require_whole_positions(table, points[:, None], [columns])
    return points
