// Playing and stepping.

import { button, byId, el } from "./dom.js";
import { pace } from "./frames.js";
import { facts, goTo, on, set, state, wantedFrame } from "./state.js";

export function playOrPause() {
  const isAtEnd = state.frame === facts.frames - 1;
  if (state.playing) goTo(state.shown.frame);
  else set({ playing: true, peeked: null, frame: isAtEnd ? 0 : state.frame });
}

export const step = (frames) => goTo(wantedFrame() + frames);

export function showTransport() {
  const play = button("Play", playOrPause, { id: "play" });
  const number = el("input", { type: "number", min: 0, max: facts.frames - 1, "aria-label": "Frame" });
  number.onchange = () => Number.isFinite(number.valueAsNumber) && goTo(number.valueAsNumber);
  number.onkeydown = (event) => event.key === "Enter" && number.blur();
  const clock = el("span", { className: "quiet" });
  const rates = [...new Set([2, 5, 10, 30, 60, pace.fps])].sort((one, other) => one - other);
  const rate = el("select", { "aria-label": "Playing rate" }, rates.map((own) => el("option", { value: own, selected: own === pace.fps }, `${Number(own.toFixed(2))} frames/s`)));
  rate.onchange = () => {
    pace.fps = Number(rate.value);
    rate.blur();
  };
  const back = button("‹", () => step(-1), { "aria-label": "Previous frame" });
  byId("transport").append(play, back, button("›", () => step(1), { "aria-label": "Next frame" }), number, clock, rate);
  on("playing", () => (play.textContent = state.playing ? "Pause" : "Play"));
  on("shown", () => {
    const { frame } = state.shown;
    if (document.activeElement !== number) number.value = frame;
    clock.textContent = `of 0 to ${facts.frames - 1}${facts.fps ? ` · ${(frame / facts.fps).toFixed(3)} s` : ""}`;
  });
}
