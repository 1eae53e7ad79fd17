// Looking, and choosing an animal. The other jobs choose one in the same way.

import { el, slider } from "../dom.js";
import { trackAt } from "../figures.js";
import { facts, on, set, state } from "../state.js";

export function chooseAt(view, pixel, event) {
  const track = trackAt(view, pixel) ?? facts.loneTrack;
  if (event.shiftKey && state.track !== null) set({ second: track === state.track ? null : track });
  else set({ track, second: null });
}

function tick(title, checked, changed) {
  const input = el("input", { type: "checkbox", checked, onchange: () => changed(input.checked) });
  return el("label", {}, input, ` ${title}`);
}

const titles = { trails: "Trails", numbers: "Numbers", keypoints: "Points", ...(facts.hasPose ? { bodies: "Bodies" } : {}) };
const layers = Object.entries(titles).map(([name, title]) => tick(title, true, (isOn) => set({ layers: { ...state.layers, [name]: isOn } })));
const follow = tick("Keep the chosen animal centred", false, (following) => set({ following }));
const trail = slider("Trail", [0, 120, 1], (frames) => set({ trail: frames }));
trail.set(state.trail);
on("following", () => (follow.firstChild.checked = state.following));

const controls = [el("div", { className: "row" }, layers), trail.node, el("div", { className: "row" }, follow)];

export const inspectJob = {
  name: "inspect",
  title: "Inspect",
  key: "i",
  panel: el("div", {}, el("h2", {}, "Show"), facts.hasTracks ? controls : el("p", { className: "quiet" }, "There are no tracks. Start with --tracks, or on a folder of track.")),
  click: chooseAt,
  shortcuts: [
    ["Click", "Choose an animal"],
    ["Wheel", "Zoom a view or the timeline"],
    ["Esc", "Choose none", { Escape: () => set({ track: facts.loneTrack, second: null, following: false }) }],
  ],
};
