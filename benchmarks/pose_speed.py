"""The rasteriser beside pyrender, the solver beside pgmpy, and a pose beside decoding its PNGs."""

import sys
import tempfile
from pathlib import Path

import cv2
import numpy as np
import trimesh
from common import best_time, print_table
from scipy.spatial.transform import Rotation

import wingtrace
import wingtrace as wt
from wingtrace.api.flights import Flights
from wingtrace.api.options.tracking import PoseOptions
from wingtrace.api.pose import load_database
from wingtrace.body.mesh import Mesh, draw_silhouette
from wingtrace.formats.bodies import read_body
from wingtrace.pose3d.templates.candidates import find_candidates
from wingtrace.pose3d.templates.flight import smooth_velocities
from wingtrace.pose3d.templates.mrf import build_mrf, minimize_energy, total_energy
from wingtrace.render.shading import Shader
from wingtrace.simulate.flocks import simulate_emergence
from wingtrace.simulate.rigs import field_rig
from wingtrace.simulate.thermal import film
from wingtrace.video.reader import open_video

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.fields import exact_states, lattice, network, random_field

BODY, SIZE, NODES = read_body("bat"), (48, 48), 30


def rasteriser(rng):
    mesh, shader = Mesh(BODY), Shader(SIZE)
    turns = Rotation.from_quat(rng.normal(size=(200, 4))).as_matrix()
    views = 40 * mesh.vertices(BODY.postures_at(rng.random(200))) @ turns + 24
    meshes = [trimesh.Trimesh(view, mesh.faces, process=False) for view in views]
    ours = best_time(lambda: [draw_silhouette(view, mesh.faces, SIZE) for view in views], 9)[0]
    theirs = best_time(lambda: [shader.render(one, SIZE, depth_only=True) for one in meshes])[0]
    return (
        "Silhouettes a second / pyrender",
        f"{200 / ours:,.0f}",
        f"{200 / theirs:,.0f}",
        f"{theirs / ours:.0f} x",
    )


def recorded(rng, folder):
    rig, flock = field_rig(rng), simulate_emergence(rng, 3, 160)
    wingtrace.write_rig(folder / "rig.toml", rig)
    for camera in rig.cameras:
        (folder / camera.name).mkdir()
        for index, frame in enumerate(film(rng, flock, camera)):
            cv2.imwrite(folder / camera.name / f"{index}.png", frame)
    wt.track([folder / name for name in rig.names], folder, rig=folder / "rig.toml", fps=flock.fps)
    return max(
        Flights(wt.read_tracking(folder), PoseOptions(folder), (0, 1)),
        key=lambda item: len(item[1] or []),
    )


def solver(flight):
    found = find_candidates(
        flight, load_database(BODY, print), 0.284, smooth_velocities(flight.positions, 4), True
    )
    costs = build_mrf(found, flight, slice(60, 60 + NODES), 10, 13.15)
    model = network(*costs, lambda table: table.max() - table)  # MPLP wants positive scores
    from pgmpy.inference import Mplp

    ours, states = best_time(lambda: minimize_energy(*costs), 9)
    theirs, answer = best_time(lambda: Mplp(model).map_query(tighten_triplet=False), 1)
    other = np.array([answer[f"n{node}"] for node in range(NODES)])
    return (
        f"A field of {NODES} nodes / pgmpy's MPLP",
        f"{1000 * ours:.1f} ms, energy {total_energy(*costs, states):.3f}",
        f"{1000 * theirs:,.0f} ms, energy {total_energy(*costs, other):.3f}",
        f"{theirs / ours:,.0f} x",
    )


def whole_pose(folder, track, flight):
    def decode():
        for name in flight.rig.names:
            with open_video(folder / name) as video:
                sum(1 for _ in video.frames(flight.first, flight.first + len(flight)))

    ours, theirs = (
        best_time(lambda: wt.fit_pose(folder, tracks=[track], output=folder))[0],
        best_time(decode)[0],
    )
    return (
        f"One bat's pose in {len(flight)} frames / decoding its three views",
        f"{ours:.2f} s",
        f"{theirs:.2f} s",
        f"{theirs / ours:.1f} x",
    )


def loopy(rng, cameras, frames, states):
    fields = [random_field(rng, lattice(cameras, frames), states) for _ in range(200)]
    excess = np.array(
        [
            total_energy(*f, minimize_energy(*f)) / total_energy(*f, exact_states(*f)) - 1
            for f in fields
        ]
    )
    return (
        f"{cameras} cameras, {frames} frames, {states} states",
        f"{np.sum(excess < 1e-6)} of {len(fields)}",
        f"{excess.max():.1%}",
    )


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as scratch:
        track, flight = recorded(rng, Path(scratch))
        rows = whole_pose(Path(scratch), track, flight), rasteriser(rng), solver(flight)
    print_table(("Work / peer", "wingtrace", "Peer", "Speed ratio"), rows)
    print()
    print_table(
        ("Random loopy field", "Exact answers", "Worst excess energy"),
        (loopy(rng, *shape) for shape in ((2, 4, 4), (3, 3, 3))),
    )
