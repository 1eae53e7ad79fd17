"""Simulated video of several species in several rigs, with the true path of each trunk's middle."""

from dataclasses import dataclass, replace

import cv2
import numpy as np

from wingtrace.body.mesh import Mesh, draw_silhouette
from wingtrace.formats.bodies import read_body
from wingtrace.simulate import anatomy
from wingtrace.simulate.flocks import simulate_emergence
from wingtrace.simulate.moth import anatomy as moth
from wingtrace.simulate.moth.hovering import WINGBEAT_HZ, Hover
from wingtrace.simulate.rigs import arc_rig, field_rig
from wingtrace.simulate.thermal import film
from wingtrace.video.writer import write_video

SIZE, RANGE_M, VIEW_DEG, SUBPIXELS = (640, 512), 9.0, 40.0, 3
FOCAL_PX = SIZE[0] / 2 / np.tan(np.radians(VIEW_DEG / 2))
MOTH_SPAN_M, MOTH_MIDDLE_M = 0.109, np.array([-0.017, 0.0, 0.0])  # from its head


def bat_surface(flock, rows):
    return anatomy.surface(flock.cycles[rows], flock.amplitude[rows]), anatomy.FACES


def bird_surface(flock, rows, mesh=Mesh(read_body("bird"))):  # noqa: B008
    return mesh.vertices(mesh.body.postures_at(flock.cycles[rows])), mesh.faces


def moth_surface(flock, rows, hover=Hover.sample(np.random.default_rng(0))):  # noqa: B008
    posture = hover.posture(flock.cycles[rows] / WINGBEAT_HZ)
    level = np.broadcast_to(np.eye(3), posture.world_from_body.shape)
    posture = replace(posture, head_m=0 * posture.head_m, world_from_body=level)
    return (moth.surface(posture) - MOTH_MIDDLE_M) / MOTH_SPAN_M, moth.skin(posture).broad_faces


def film_by_day(rng, flock, camera, surface):
    """Dark outlines against a bright sky, in which a wing counts as much as the trunk."""
    for frame in range(flock.frame_count):
        rows, shade = flock.rows_at(frame), np.zeros(SIZE[::-1], np.float32)
        if rows.stop > rows.start:
            local, faces = surface(flock, rows)
            turned = local @ flock.world_from_body[rows].transpose(0, 2, 1)
            world = flock.positions[rows, None] + flock.span_m[rows, None, None] * turned
            ahead = (flock.positions[rows] - camera.position) @ camera.rotation.T
            for pixels in camera.project(world[np.hypot(*ahead.T[:2]) < 0.6 * ahead[:, 2]]):
                low = np.maximum(pixels.min(axis=0).astype(int) - 1, 0)
                high = np.minimum(pixels.max(axis=0).astype(int) + 2, SIZE)
                if (high > low).all():
                    fine = (pixels - low + 0.5) * SUBPIXELS - 0.5
                    outline = draw_silhouette(fine, faces, tuple((high - low) * SUBPIXELS))
                    part = shade[low[1] : high[1], low[0] : high[0]]
                    blocks = outline.reshape(len(part), SUBPIXELS, -1, SUBPIXELS)
                    np.maximum(part, blocks.mean(axis=(1, 3)), part)
        grey = 190 - 140 * cv2.GaussianBlur(shade, (0, 0), 0.8)
        yield (grey + 1.5 * rng.standard_normal(grey.shape, np.float32)).astype(np.uint8)


SURFACES = {"bat": bat_surface, "bird": bird_surface, "moth": moth_surface}


@dataclass(frozen=True)
class Scene:
    species: str  # one of SURFACES, or "thermal bat"
    span_px: int
    fps: float
    wingbeat_hz: float
    cameras: int
    arc_deg: float = 0.0  # over which the cameras stand; with 0, in a row 1.5 m apart
    stroke: float = 1.0  # of a bat's usual one

    def __str__(self):
        where = f"over {self.arc_deg:g}°" if self.arc_deg else "in a row"
        beat = f"{self.wingbeat_hz:g} Hz" if self.stroke > 0.5 else "gliding"
        animal = f"{self.species}, {self.span_px} px, {beat}"
        return f"{animal}; {self.cameras} cameras {where}, {self.fps:g} fps"

    def record(self, folder, seed):
        """Write H.264 videos. Returns the rig, the flock and the videos."""
        rng, optics = np.random.default_rng(seed), {"size": SIZE, "view_deg": VIEW_DEG}
        if self.arc_deg:
            rig = arc_rig(rng, self.cameras, range_m=RANGE_M, arc_deg=self.arc_deg, **optics)
        else:
            rig = field_rig(rng, self.cameras, range_m=RANGE_M, **optics)
        frames = int(np.clip(3 * self.fps, 240, 360))
        flock = simulate_emergence(
            rng, 6, frames, self.fps, reach_m=1.5, spread_deg=90, wingbeat_hz=self.wingbeat_hz
        )
        larger = self.span_px * RANGE_M / FOCAL_PX / anatomy.WINGSPAN_M
        flock = replace(
            flock, span_m=larger * flock.span_m, amplitude=self.stroke * flock.amplitude
        )
        videos = [folder / f"{name}.mp4" for name in rig.names]
        for path, camera in zip(videos, rig.cameras, strict=True):
            if self.species in SURFACES:
                pictures = film_by_day(rng, flock, camera, SURFACES[self.species])
            else:
                pictures = film(rng, flock, camera)
            write_video(path, pictures, self.fps, crf=18, preset="superfast")
        return rig, flock, videos


# The constants of the error bars were chosen with these in view,
TUNED = (
    Scene("thermal bat", 28, 131.5, 10, 3),
    Scene("thermal bat", 9, 60, 10, 2),
    Scene("thermal bat", 55, 200, 8, 4, 100),
    Scene("bat", 20, 100, 12, 3, 60),
    Scene("bird", 45, 60, 4, 3),
    Scene("bird", 14, 120, 14, 2, 50),
    Scene("moth", 24, 250, 25, 3, 90),
    Scene("thermal bat", 30, 100, 6, 4, stroke=0.15),
)
# and without these.
HELD_OUT = (
    Scene("thermal bat", 44, 131.5, 10, 2),
    Scene("thermal bat", 16, 30, 9, 3, 45),
    Scene("thermal bat", 22, 80, 6, 3, 40, stroke=0.1),
    Scene("bat", 60, 120, 5, 2, 70),
    Scene("bird", 25, 50, 7, 4, 120),
    Scene("bird", 6, 60, 10, 3),
    Scene("moth", 12, 100, 28, 4),
    Scene("moth", 40, 200, 22, 2, 35),
    Scene("bat", 30, 60, 6, 3, stroke=0.1),
)
