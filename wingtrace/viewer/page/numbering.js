// Labels name the machine's tracks, so that mending never moves them. The page shows mended ones.

import { labels } from "./state.js";

// The stretches of the machine's tracks that make up a mended one.
export function piecesOf(track) {
  const own = labels.mends.rows.filter((piece) => piece.becomes === track);
  if (own.length || labels.mends.rows.some((piece) => piece.track === track)) return own;
  return [{ track, start: 0, stop: Infinity }];
}

const holds = (piece, frame) => piece.start <= frame && frame < piece.stop;

export const machineTrack = (track, frame) => piecesOf(track).find((piece) => holds(piece, frame))?.track;

export function mendedTrack(track, frame) {
  const piece = labels.mends.rows.find((own) => own.track === track && holds(own, frame));
  return piece ? piece.becomes : track;
}
