"""The commands, flags and names that were released are all still there."""

import dataclasses
import inspect
import json

import pytest
from typer.main import get_command

import wingtrace
from wingtrace.cli.app import app

# As at 9bc776c. `...` stands for a default that has no literal.
SIGNATURES = {
    "Camera": "name, lens, rotation, translation, dltdv_lens=None, timing=..., doubt=None",
    "Camera.facing_back": "self",
    "Camera.project": "self, points",
    "Camera.reframed": "self, rotation, origin, scale=1.0",
    "Camera.turned": "self, quarters",
    "InputError": "cause, remedy='', file=None, place=''",
    "Lens": "size, focal_px, center_px, distortion=(), fisheye=False, skew=0.0",
    "Lens.centered": "size, focal_px, fisheye=False",
    "Lens.grid": "self, steps=25",
    "Lens.negated_y": "self",
    "Lens.packed_at": "self, rotation, translation",
    "Lens.pixels_from_rays": "self, rays",
    "Lens.rays_from_pixels": "self, pixels",
    "Lens.scaled_focal": "self, factor",
    "Lens.unmirrored": "self",
    "Reference": "kind, pixels, fps=None",
    "Rig": "cameras, metadata=...",
    "Rig.project": "self, points",
    "Rig.reframed": "self, rotation, origin, scale=1.0",
    "Rig.residuals_px": "self, points, pixels",
    "Rig.subset": "self, indices",
    "Rig.timed": "self, timings",
    "Tracks": "table, frame_count=None",
    "Tracks.codes": "self, column",
    "Tracks.from_entries": "labels, series, frames, positions, frame_count=None, extras=None",
    "Tracks.from_grid": "labels, positions, frames=None, extras=None",
    "Tracks.moved_to": "self, positions",
    "Tracks.per_camera": "self",
    "Tracks.series": "self",
    "Tracks.spread": "self, column_of_row, columns, values, remedy=...",
    "Tracks.timed": "self, fps",
    "calibrate_dlt": "pixels, world, lenses=None, *, size=None, lens_terms=None, names=None, "
    "seed=0",
    "calibrate_wand": "wand, length_m, lenses=None, *, size=None, fisheye=False, background=None, "
    "reference=None, lens_terms=None, names=None, offsets=None, rates=None, solve_timing=True, "
    "seed=0, progress=...",
    "plausible_rigs": "rig, count=100, *, seed=0",
    "read_rig": "path, *, origin='top-left', size=None, profile=None",
    "read_tracks": "path, *, origin=None, size=None, cameras=None",
    "run_command": "name, *arguments, **options",
    "triangulate": "rig, pixels, method='robust', *, confidence=None, min_confidence=None, "
    "max_error_px=None, min_views=2, smooth=False, max_gap=20, bones=(), sigma=False, timed=False",
    "write_rig": "path, rig",
    "write_tracks": "path, tracks",
}


@pytest.fixture
def surface(release):
    return json.loads((release / "surface.json").read_text())


def flags_of(command, words=()):
    """By each command's whole name."""
    if not hasattr(command, "list_commands"):
        flags = {flag for own in command.params for flag in (*own.opts, *own.secondary_opts)}
        return {" ".join(words): flags}
    context, found = command.context_class(command), {}
    for word in command.list_commands(context):
        found |= flags_of(command.get_command(context, word), (*words, word))
    return found


def members_of(thing):
    if not inspect.isclass(thing):
        return set(inspect.signature(thing).parameters)
    if issubclass(thing, Exception):
        return set(dir(thing("a cause")))
    fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
    return {*dir(thing), *(own.name for own in fields)}


def test_every_command_keeps_its_flags(surface):
    now = flags_of(get_command(app))
    assert set(surface["commands"]) - set(now) == set()
    lost = {name: set(flags) - now[name] for name, flags in surface["commands"].items()}
    assert {name: own for name, own in lost.items() if own} == {}


def test_every_public_name_keeps_its_arguments_and_members(surface):
    assert set(surface["library"]) - set(wingtrace.__all__) == set()
    lost = {
        name: set(members) - members_of(getattr(wingtrace, name))
        for name, members in surface["library"].items()
    }
    assert {name: own for name, own in lost.items() if own} == {}


@pytest.mark.parametrize("name", SIGNATURES)
def test_a_call_that_worked_still_means_the_same(name):
    thing = wingtrace
    for word in name.split("."):
        thing = getattr(thing, word)
    then = inspect.signature(eval(f"lambda {SIGNATURES[name]}: None")).parameters
    now = inspect.signature(thing).parameters
    assert set(then) - set(now) == set()
    for place, old in enumerate(then.values()):
        new = now[old.name]
        if old.kind is old.KEYWORD_ONLY:
            assert new.kind in (new.KEYWORD_ONLY, new.POSITIONAL_OR_KEYWORD), old.name
        else:
            assert new.kind is old.kind, old.name
        if old.kind is old.POSITIONAL_OR_KEYWORD:
            assert list(now).index(old.name) == place, old.name
        if old.default is ...:
            assert new.default is not new.empty, old.name
        elif old.default is not old.empty:
            assert new.default == old.default, old.name
    added = (own for own in now.values() if own.name not in then and own.default is own.empty)
    assert [own for own in added if own.kind not in (own.VAR_POSITIONAL, own.VAR_KEYWORD)] == []
