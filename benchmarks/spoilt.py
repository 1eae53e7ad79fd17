"""Spoilt recordings must be repaired or warned of with the right cause, and sound ones left alone.

python benchmarks/spoilt.py [--only KIND...] [--seeds N] [--first-seed N] [--cache DIR] [--verbose]

A KIND is some words of a kind's name, or "sound", "sound simulated" or "sound real". Each
failure goes to stderr with its warnings, and with --verbose every case does.
"""

import argparse
import re
import shutil
import sys
import tempfile
import warnings
from collections import Counter
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import spoilt_real
from common import print_table
from spoilt_scenes import SIZE, Recording, Scene, seeded

import wingtrace as wt
from wingtrace.core.arrays import unit
from wingtrace.simulate import faults
from wingtrace.simulate.rigs import (
    arc_rig,
    desynchronize,
    observe,
    observe_moving,
    positions_at_exposure,
    wand_motion,
)
from wingtrace.simulate.wands import thrown_object

SOUND_RECORDINGS, FILMED_SHARE = 50, 0.25
# A repair leaves so many times the sound recording's error, and this share of its points.
NEAR_RATIO, KEPT_SHARE = 1.5, 0.85
# The cause that a check names; and the words of the warnings and errors that are known by those.
CHECKS = {
    "turn since calibration": "turn",
    "shift since calibration": "shift",
    "lens since calibration": "lens",
    "offset in time": "offset",
    "clock drift": "drift",
    "rolling shutter": "shutter",
    "skipped frames": "skip",
    "gained frames": "skip",
    "knock while filming": "knock",
    "share matched": "match",
    "matches against chance": "match",
    "repeated frames": "repeats",
}
WORDS = {
    "order": r"wrong order|taking the views to be",
    "origin": r"flipping y",
    "frame rate": r"frame rate|`fps[`=]",
    "shutter": r"readout|rolling shutter",
    "unit": r"millimet",
    "up": r"is not up",
    "cut short": r"cut short|cut-off",
    "replaced": r"replaced|not the video|another video",
}
SYMPTOMS = {"match"}  # true of any bad fault, so never a wrong cause


@dataclass(frozen=True)
class Kind:
    """`spoil(recording, rng, camera)` spoils it. All `causes` must be named, and `also` may be."""

    spoil: object
    causes: tuple
    also: tuple = ()
    cameras: tuple = (3, 2, 4, 3)  # by seed, in turn
    is_filmed: bool | None = None  # None: sometimes
    of_camera: bool = True  # whether one camera is at fault
    scene: tuple = ()  # further arguments of Scene


def either_way(rng, least, most):
    return rng.choice([-1, 1]) * rng.uniform(least, most)


def nudged(camera, rng, px):
    return faults.nudge(camera, *px * unit(rng.normal(size=2)))


def nudge(px, made, rng, hit):
    made.change(hit, camera=nudged(made.takes[hit].camera, rng, px))


def roll(made, rng, hit):
    made.change(hit, camera=faults.nudge(made.takes[hit].camera, 0, 0, either_way(rng, 6, 14)))


def slide(made, rng, hit):
    step = rng.uniform(0.05, 0.15) * made.scene.scale * unit(rng.normal(size=3) * [1, 0.3, 1])
    made.change(hit, camera=faults.slide(made.takes[hit].camera, step))


def knock(made, rng, hit):
    later = nudged(made.takes[hit].camera, rng, rng.uniform(4, 10))
    made.change(hit, knock=(int(made.frames * rng.uniform(0.3, 0.7)), later))


def zoom(made, rng, hit):
    made.change(hit, camera=faults.zoom(made.takes[hit].camera, 1 + either_way(rng, 0.015, 0.05)))


def misstate_offset(made, rng, hit):
    wrong = round(either_way(rng, 0.5, 3.5))
    made.options["offsets"] = [wrong * (camera == hit) for camera in range(len(made.takes))]


def lag(made, rng, hit):
    made.change(hit, instants=made.clock + round(either_way(rng, 0.5, 8.5)))


def lag_partly(made, rng, hit):
    made.change(hit, instants=made.clock + either_way(rng, 0.3, 0.7))


def drift(made, rng, hit):
    made.change(hit, instants=made.clock + np.linspace(0, either_way(rng, 1, 2.5), made.frames))


def skip(made, rng, hit):
    is_after = np.arange(made.frames) >= made.frames * rng.uniform(0.3, 0.7)
    made.change(hit, instants=made.clock + is_after)


def nudge_and_lag(made, rng, hit):
    nudge(5, made, rng, hit)
    lag(made, rng, hit)


def repeat(ratios, made, rng, _):
    """Half of the users give the rate at which they filmed, and half trust the file."""
    made.saved_fps = made.scene.fps * rng.choice(ratios)
    shown = faults.repeat_evenly(made.frames, made.scene.fps, made.saved_fps, rng.random())
    for camera in range(len(made.takes)):
        made.change(camera, instants=made.clock[shown])
    made.options |= {"fps": made.scene.fps} if rng.random() < 0.5 else {}


def repeat_alone(made, rng, hit):
    made.takes, made.rig = [made.takes[hit]], None
    repeat([1.25], made, rng, hit)


def stall(made, rng, hit):
    made.change(hit, instants=made.clock[faults.stall(rng, made.frames, rng.integers(6, 16))])


def measure_flight(folder, body="bat"):
    yield wt.measure_wingbeat(folder, body=body)
    yield wt.measure_kinematics(folder)


def slow_down(made, *_):
    made.saved_fps, made.then = 30, measure_flight


def mix_one(made, rng, hit):
    """The camera shows another night's animals."""
    scene, seed = made.scene, int(rng.integers(1 << 30))
    made.strangers[hit] = Scene(scene.cache, seed, 2, scene.species, scene.fps)


def mix_recordings(made, rng, hit):
    for camera in set(range(len(made.takes))) - {hit}:
        mix_one(made, rng, camera)


def swap(made, _, hit):
    def swap_files(paths):
        one, other = paths[hit], paths[hit - 1]
        contents = one.read_bytes()
        other.replace(one)
        other.write_bytes(contents)

    made.edit = swap_files


def flip(made, *_):
    def flip_tables(paths):
        for path in paths:
            table = pd.read_csv(path)
            table.assign(y=SIZE[1] - table["y"]).to_csv(path, index=False)

    made.edit = flip_tables


def take_other_rig(made, rng, _):
    made.rig = made.scene.draw_rig(rng, len(made.takes), not made.scene.is_row)


def use_millimetres(made, *_):
    """As another program would write the rig, with no word of its unit."""
    made.rig = wt.Rig(made.rig.reframed(np.eye(3), np.zeros(3), 1000).cameras)
    made.then = lambda folder: [wt.measure_kinematics(folder)]


def cut(path, rng, at_line=False):
    contents = path.read_bytes()
    contents = contents[: int(len(contents) * rng.uniform(0.4, 0.9))]
    path.write_bytes(contents[: contents.rindex(b"\n") + 1] if at_line else contents)


def cut_tracks(made, rng, _):
    def then(folder):
        cut(folder / "tracks.csv", rng, at_line=rng.random() < 0.5)
        yield wt.measure_kinematics(folder)

    made.then = then


def cut_video(made, rng, hit):
    made.edit = lambda paths: cut(paths[hit], rng)


def replace_video(made, _, hit):
    def then(folder):
        names = made.rig.names
        shutil.copy(made.folder / f"{names[hit - 1]}.mp4", made.folder / f"{names[hit]}.mp4")
        yield wt.draw_overlay(folder, output=made.folder / "overlay.mp4", stop=5)

    made.then = then


def throw(scene, rng, fps):
    pixels = observe(rng, scene.rig, thrown_object(scene.fps, 0.8), 0.4)
    return scene.calibrate(wt.Reference("throw", pixels, fps=fps))


def misstate_throw(made, rng, _):
    made.then = lambda _: [throw(made.scene, rng, made.scene.fps / rng.choice([1.2, 2, 4]))]


def overlong_readout(made, rng, _):
    """The clicks of a wand fit a shutter that rolls for longer than a frame lasts."""
    rig = desynchronize(rng, arc_rig(rng, 3, range_m=8, view_deg=70), rng.uniform(1.2, 1.6))
    ends = positions_at_exposure(rig, wand_motion(rng, 2.0, 1.0), 2, 600, 30.0)
    clicks, size = observe_moving(rng, rig, ends), rig.cameras[0].lens.size
    made.then = lambda _: [wt.calibrate_wand(clicks, 1.0, size=size)]


WHOLE = partial(Kind, of_camera=False)
KINDS = {
    "nudged by 3 px": Kind(partial(nudge, 3), ("turn",)),
    "nudged by 6 px": Kind(partial(nudge, 6), ("turn",)),
    "rolled": Kind(roll, ("turn",)),
    "tripod slid": Kind(slide, ("shift",), ("turn",)),
    "knocked midway": Kind(knock, ("knock",), ("turn",), is_filmed=True, scene=(None, None, True)),
    "zoomed": Kind(zoom, ("lens",)),
    "wrong offset given": Kind(misstate_offset, ("offset",)),
    "unstated lag": Kind(lag, ("offset",)),
    "fraction of a frame late": Kind(lag_partly, ("offset",)),
    "clock drifts": Kind(drift, ("drift",), ("offset",)),
    "one of two skips a frame": Kind(skip, ("skip",), cameras=(2,)),
    "one of three skips a frame": Kind(skip, ("skip",), cameras=(3,)),
    "nudged and late": Kind(nudge_and_lag, ("turn", "offset")),
    "every fifth frame repeats, 2D": WHOLE(repeat_alone, ("repeats",), is_filmed=True),
    "every fifth frame repeats, 3D": WHOLE(
        partial(repeat, [1.25]), ("repeats",), cameras=(2, 3), is_filmed=True
    ),
    "other repeats": WHOLE(partial(repeat, [1.2, 2, 2.5]), ("repeats",), (), (2,), True),
    "recorder stalls": Kind(stall, ("repeats",), is_filmed=True),
    "131.5 fps saved as 30": WHOLE(
        slow_down, ("frame rate",), (), (2, 3), True, scene=("bat", 131.5)
    ),
    "throw at a wrong rate": WHOLE(
        misstate_throw, ("frame rate",), (), (3,), False, scene=("bat",)
    ),
    "impossible readout": WHOLE(overlong_readout, ("shutter",), (), (3,), False),
    "nothing matches": WHOLE(mix_recordings, ("match",), cameras=(2, 3)),
    "one video of another night": Kind(mix_one, ("match",), cameras=(3, 4)),
    "cameras swapped": WHOLE(swap, ("order",)),
    "y counted upward": WHOLE(flip, ("origin",), is_filmed=False),
    "another rig": WHOLE(take_other_rig, ("match",), ("turn", "lens")),
    "rig in millimetres": WHOLE(use_millimetres, ("unit",)),
    "tracks.csv cut short": WHOLE(cut_tracks, ("cut short",), is_filmed=False),
    "video cut short": Kind(cut_video, ("cut short",), is_filmed=True),
    "video replaced": Kind(replace_video, ("replaced",), is_filmed=True),
}


@dataclass(frozen=True)
class Complaint:
    """A warning or a refusal. Its `cause` is None if it names none, or leaves several open."""

    text: str
    cause: str | None
    cameras: frozenset
    claims_repair: bool = False


def find_causes(text):
    return [cause for cause, words in WORDS.items() if re.search(words, text)]


def read_complaint(text, checks=()):
    """Yield what a warning blames: by its checks' names, its first sentence, or all its words."""
    named = [row for row in checks if row["warning"] == text and row["name"] in CHECKS]
    for row in named:
        cameras = frozenset(re.findall(r"cam\d", row["of"]))
        yield Complaint(text, CHECKS[row["name"]], cameras, row["repaired"])
    if not named:
        causes = find_causes(text.split(". ")[0]) or find_causes(text)
        cameras = frozenset(re.findall(r"cam\d", text)[:1])
        yield Complaint(text, causes[0] if len(causes) == 1 else None, cameras)


def listen(results):
    """Run a generator of results. Returns them, and all that the user was told."""
    done, complaints = [], []
    try:
        for result in results():
            done.append(result)
            checks = result.checks.to_dict("records")
            complaints += [c for text in result.warnings for c in read_complaint(text, checks)]
    except wt.InputError as error:
        complaints += read_complaint(str(error))
    return done, complaints


def blame(kind, complaints, camera):
    """What is wrong with the complaints, if anything. Of two cameras, either may be blamed."""
    if not complaints:
        return "silent"
    named = {complaint.cause for complaint in complaints} - {None}
    if wrong := named - {*kind.causes, *kind.also, *SYMPTOMS}:
        return f"wrong cause ({', '.join(sorted(wrong))})"
    if not named >= set(kind.causes):
        return "cause not named"
    blamed = {name for c in complaints if c.cause in kind.causes for name in c.cameras}
    return "wrong camera" if camera and blamed != {camera} else None


class Bench:
    def __init__(self, scratch, videos, is_verbose):
        self.scratch, self.is_verbose = scratch, is_verbose
        self.scene, self.unspoilt = cache(partial(Scene, videos)), cache(self._unspoilt)

    def folder(self):
        return Path(tempfile.mkdtemp(dir=self.scratch))

    def tell(self, line, complaints, has_failed):
        if self.is_verbose or has_failed:
            lines = dict.fromkeys(f"    [{c.cause}] {c.text}" for c in complaints)
            print(line, *lines, sep="\n", file=sys.stderr)

    def _unspoilt(self, scene, is_filmed, alone):
        made = Recording(scene, self.folder(), is_filmed)
        if alone is not None:
            made.takes, made.rig = [made.takes[alone]], None
        return made.measure(next(made.run()))

    def spoil(self, name, seed):
        """The verdict: "repaired", "warned", "warned, not repaired as claimed", or a failure."""
        kind, rng = KINDS[name], seeded(name, seed)
        turn = (seed + seeded(name).integers(12)) % len(kind.cameras)
        cameras = kind.cameras[turn]
        scene = self.scene(2 * seed + int(turn == 3), cameras, *kind.scene)
        is_filmed = rng.random() < FILMED_SHARE if kind.is_filmed is None else kind.is_filmed
        made, hit = Recording(scene, self.folder(), is_filmed), int(rng.integers(cameras))
        kind.spoil(made, rng, hit)
        results, complaints = listen(made.run)
        camera = scene.rig.names[hit]
        verdict = blame(kind, complaints, camera if kind.of_camera and cameras > 2 else None)
        figures = ""
        if results and not made.then:
            error, points = made.measure(results[0])
            best, most = self.unspoilt(scene, is_filmed, None if made.rig else hit)
            figures = f"; {error:.3f} spans off against {best:.3f}, {points} points against {most}"
            if not verdict and error <= NEAR_RATIO * best and points >= KEPT_SHARE * most:
                verdict = "repaired"
            elif not verdict and any(complaint.claims_repair for complaint in complaints):
                verdict = "warned, not repaired as claimed"
        verdict, source = verdict or "warned", "video" if is_filmed else "tables"
        line = f"{name}, seed {seed}: {verdict}. {scene}, {source}, {camera}{figures}"
        self.tell(line, complaints, verdict not in ("repaired", "warned"))
        return verdict

    def record_soundly(self, seed, folder):
        """Yield the results of a whole day's work. Some have true offsets, which are stated."""
        rng, scene = seeded("sound", seed), self.scene(seed, (3, 2, 4)[seed // 3 % 3])
        made = Recording(scene, folder, is_filmed=seed % 3 == 0)
        if not scene.is_exact:
            yield scene.calibration
        if rng.random() < 0.3:
            made.options["offsets"] = [0, *rng.integers(-5, 6, len(scene.rig) - 1).tolist()]
            for camera, offset in enumerate(made.options["offsets"]):
                made.change(camera, instants=made.clock - offset)
        if seed % 6 == 1:  # the keypoints of one animal, as from DeepLabCut
            longest = scene.flock.tracks == np.bincount(scene.flock.tracks).argmax()
            points = scene.flock.keypoints()[longest]
            yield wt.triangulate(made.rig, observe(rng, scene.rig, points, 1.0, 0.05, 0.01))
        yield from made.run()
        if made.is_filmed:
            yield from measure_flight(
                folder / "tracked", "bird" if scene.species == "bird" else "bat"
            )
        else:
            yield wt.measure_kinematics(folder / "tracked")

    def sound_rows(self, cases):
        for name, run in cases.items():
            complaints = listen(partial(run, self.folder()))[1]
            self.tell(
                f"{name}: {'warned' if complaints else 'quiet'}", complaints, bool(complaints)
            )
            if complaints:
                yield name, " ".join(dict.fromkeys(c.text for c in complaints)).replace("\n", " ")


def judge_spoilt(bench, names, seeds):
    rows, passed = [], 0
    for name in names:
        verdicts = Counter(bench.spoil(name, seed) for seed in seeds)
        repaired = verdicts.pop("repaired", 0)
        warned = verdicts.pop("warned", 0) + verdicts["warned, not repaired as claimed"]
        notes = "; ".join(f"{count} {verdict}" for verdict, count in verdicts.items())
        rows.append((name, repaired, warned, len(seeds) - repaired - warned, notes))
        passed += repaired + warned
    print_table(("Fault", "Repaired", "Warned of", "Failed", "Notes"), rows)
    total = len(names) * len(seeds)
    print(f"\n{passed} of {total} ({passed / total:.1%}) were repaired or rightly warned of.\n")


def judge_sound(bench, parts, first_seed):
    real = spoilt_real.recordings()
    first = 1000 + SOUND_RECORDINGS * first_seed
    seeds = range(first, first + SOUND_RECORDINGS - len(real)) if "sound simulated" in parts else ()
    cases = {f"simulated, seed {seed}": partial(bench.record_soundly, seed) for seed in seeds}
    cases |= real if "sound real" in parts else {}
    print_table(("Sound recording", "Warnings"), rows := list(bench.sound_rows(cases)))
    print(f"\n{len(rows)} of {len(cases)} drew a warning; {len(cases) - len(seeds)} were real.\n")
    print_table(("Real, and left out", "Why"), spoilt_real.LEFT_OUT.items())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=[""], metavar="KIND")
    parser.add_argument("--seeds", type=int, default=3, help="How many for each kind.")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--cache", type=Path, metavar="DIR", help="Keep the simulated files here.")
    parser.add_argument("--verbose", action="store_true", help="Show each case and its warnings.")
    given = parser.parse_args()
    known = [*KINDS, "sound simulated", "sound real"]
    if not (
        chosen := [name for name in known if any(f" {part}" in f" {name}" for part in given.only)]
    ):
        parser.error(f"the kinds are: {'; '.join(known)}")
    warnings.simplefilter("ignore", wt.DataWarning)
    with tempfile.TemporaryDirectory() as scratch:
        (videos := given.cache or Path(scratch)).mkdir(parents=True, exist_ok=True)
        bench = Bench(scratch, videos, given.verbose)
        if names := [name for name in chosen if name in KINDS]:
            judge_spoilt(bench, names, range(given.first_seed, given.first_seed + given.seeds))
        if chosen != names:
            judge_sound(bench, chosen, given.first_seed)
