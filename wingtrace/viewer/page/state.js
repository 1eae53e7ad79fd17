// What the parts of the page share, and how they hear of changes to it.

import { get } from "./api.js";

export const [facts, labels] = await Promise.all([get("facts"), get("labels")]);

export const state = {
  frame: 0,
  peeked: null, // a frame that is shown while the timeline is hovered
  shown: null, // what is drawn on the frame that is on the screen
  playing: false,
  track: facts.loneTrack,
  second: null, // another track, to join it to
  following: false,
  trail: 30,
  layers: { trails: true, numbers: true, keypoints: true, bodies: true },
  plots: { lines: [], bouts: [] },
  job: null,
};

const events = new EventTarget();

// The names are those of `state`, the kinds of `labels`, "results" and "drawing".
export function on(names, listener) {
  for (const name of names.split(" ")) events.addEventListener(name, () => listener());
}

export const announce = (name) => events.dispatchEvent(new Event(name));

export function set(changes) {
  const changed = Object.keys(changes).filter((name) => state[name] !== changes[name]);
  Object.assign(state, changes);
  changed.forEach(announce);
}

export const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

export const goTo = (frame) => set({ frame: clamp(Math.round(frame), 0, facts.frames - 1), peeked: null, playing: false });

export const wantedFrame = () => state.peeked ?? state.frame;

// The next of some frames in a direction, going round at the end.
export function goToNext(frames, direction) {
  const sorted = [...frames].sort((one, other) => direction * (one - other));
  if (sorted.length) goTo(sorted.find((frame) => direction * (frame - state.frame) > 0) ?? sorted[0]);
}
