// Fetching frames. All cameras change together, and only when every picture has come.

import { frameWith } from "./api.js";
import { notify } from "./dom.js";
import { coalesced, pause } from "./pacing.js";
import { facts, on, set, state, wantedFrame } from "./state.js";

const AHEAD = 3;
const REST_MS = 160;

export const pace = { fps: Math.min(facts.fps ?? 30, 30) };

export function showFrames(views) {
  let loads = new Map();
  let direction = 1;
  let resting = 0;
  let due = 0;

  function fetched(frame, exact) {
    const wanted = views.flatMap((view) => [...view.levels, view.width ? (exact ? 1 : view.shrink) : 0]);
    return frameWith({ frame, trail: state.trail, views: wanted, exact });
  }

  function load(frame) {
    if (!loads.has(frame)) {
      const loading = fetched(frame, false);
      loading.catch(() => loads.delete(frame));
      loads.set(frame, loading);
    }
    return loads.get(frame);
  }

  function keepOnly(frames) {
    for (const [frame, loading] of loads) {
      if (frames.includes(frame)) continue;
      loads.delete(frame);
      loading.then(({ pictures }) => pictures.forEach((own) => own?.close()), () => {});
    }
  }

  // At rest the quick pictures give way to the pixels themselves.
  async function sharpen() {
    const [drawn, asked] = [state.shown, loads];
    const { pictures } = await fetched(drawn.frame, true);
    if (state.shown !== drawn || loads !== asked) return pictures.forEach((own) => own?.close());
    views.forEach((view) => view.show(pictures[view.index]));
    document.body.dataset.exact = drawn.frame;
  }

  async function playOn() {
    due = Math.max(due + 1000 / pace.fps, performance.now() - 50);
    await pause(due - performance.now());
    if (state.playing) set(state.frame + 1 < facts.frames ? { frame: state.frame + 1 } : { playing: false });
  }

  const show = coalesced(async () => {
    const frame = wantedFrame();
    const step = frame - (state.shown?.frame ?? -1);
    direction = Math.sign(step) || direction;
    clearTimeout(resting);
    const current = load(frame);
    loads.delete(frame); // its pictures now belong to the views
    const isStepping = state.shown && Math.abs(step) <= AHEAD && state.peeked === null;
    const coming = Array.from({ length: isStepping ? AHEAD : 0 }, (_, index) => frame + direction * (index + 1));
    coming.filter((own) => own >= 0 && own < facts.frames).forEach(load);
    const { drawn, pictures } = await current;
    keepOnly(coming);
    views.forEach((view) => view.show(pictures[view.index]));
    for (const { error } of drawn.cameras) if (error) notify(error, "error");
    set({ shown: drawn });
    Object.assign(document.body.dataset, { frame, exact: "" });
    if (state.playing && frame === state.frame) await playOn();
    if (!state.playing) resting = setTimeout(sharpen, REST_MS);
  });

  on("frame peeked playing", show);
  on("results mends trail", () => {
    keepOnly([]);
    loads = new Map();
    show();
  });
  return show();
}
