// The machine's results on a camera's view.

import { apart, colourOf, isSeen } from "./pen.js";
import { facts, state } from "./state.js";

const REACH_PX = 24;

export const nameOf = (track) => facts.individuals[track] ?? String(track);

export function drawResults(pen, drawn) {
  const { layers, job } = state;
  if (layers.bodies && !job.hidesPose) {
    drawn.posed.forEach((_, index) => pen.body(drawn.outlines[index], { isPoor: drawn.poor[index] }));
  }
  drawn.tracks.forEach((track, index) => {
    const [colour, trail, points] = [colourOf(track), drawn.trails[index], drawn.keypoints[index]];
    const isChosen = track !== facts.loneTrack && (track === state.track || track === state.second);
    if (layers.trails && !job.hidesPose) pen.line(trail, colour, isChosen ? { width: 2 } : { alpha: 0.75 });
    if (layers.keypoints && !job.hidesKeypoints && points.length > 1) {
      for (const bone of facts.bones) pen.line(bone.map((own) => points[own]), colour, { alpha: 0.7 });
      points.forEach((point, own) => pen.ring(point, 2.5, colourOf(own), { fill: 1 }));
    }
    const radius = isChosen ? Math.max(14, 24 * pen.view.scale) : 5;
    if (isChosen) pen.ring(trail[0], radius, colour, { width: 2, dashed: track === state.second });
    else if (layers.keypoints && points.length === 1 && !drawn.posed.includes(track)) pen.ring(trail[0], radius, colour);
    if (layers.numbers && track !== facts.loneTrack) pen.text(trail[0], nameOf(track), colour, Math.max(0.85 * radius, 10));
  });
}

// The track that is drawn nearest to a pixel, if any is near.
export function trackAt(view, pixel) {
  const { tracks, trails } = view.drawn;
  const distances = trails.map(([place]) => (isSeen(place) ? apart(place, pixel) * view.scale : Infinity));
  const least = Math.min(...distances);
  return least < Math.max(REACH_PX, 15 * view.scale) ? tracks[distances.indexOf(least)] : null;
}
