// Joining, splitting and deleting tracks.

import { send } from "../api.js";
import { button, commands, el, notify } from "../dom.js";
import { edit } from "../edits.js";
import { nameOf } from "../figures.js";
import { facts, labels, on, set, state, wantedFrame } from "../state.js";
import { chooseAt } from "./inspect.js";

async function mend(action) {
  if (buttons[action].disabled) return;
  const asked = { action, track: state.track, other: state.second, frame: wantedFrame() };
  let plan = null;
  if (await edit("mends", async () => (plan = await send("plan", asked)))) set({ track: plan.track, second: null });
}

async function writeFolder() {
  writing.disabled = true;
  try {
    const { tracks, written } = await send("mend");
    notify(`Wrote ${tracks} tracks to ${written[0]}`);
  } finally {
    refresh();
  }
}

const buttons = Object.fromEntries(["Join", "Split", "Delete"].map((title) => [title.toLowerCase(), button(title, () => mend(title.toLowerCase()))]));
const writing = button("Write the mended folder", writeFolder);
const [chosen, tally] = [el("p"), el("p", { className: "quiet" })];

function refresh() {
  const { track, second } = state;
  const pair = second === null ? "Shift-click another to join them." : `With track ${nameOf(second)}.`;
  chosen.textContent = track === null ? "Click an animal, or a row of the list." : `Track ${nameOf(track)}. ${pair}`;
  for (const [action, own] of Object.entries(buttons)) own.disabled = !facts.canMend || track === null || (action === "join" && second === null);
  const touched = new Set(labels.mends.rows.map((piece) => piece.track)).size;
  tally.textContent = `${touched} of the machine's tracks are mended. They stay as they were; the other commands take the mended folder.`;
  writing.disabled = !touched;
}

const controls = [chosen, el("div", { className: "row" }, Object.values(buttons)), tally, el("div", { className: "row" }, writing), commands(facts.commands.mends)];
const refusal = el("p", { className: "quiet" }, "Only a folder of track can be mended: one in 3D, or of one camera.");

export const mendJob = {
  name: "mend",
  title: "Mend",
  key: "m",
  panel: el("div", {}, el("h2", {}, "Mend tracks"), facts.canMend ? controls : refusal),
  click: chooseAt,
  shortcuts: [
    ["Shift+Click", "Choose a second track"],
    ["J", "Join the two", { j: () => mend("join") }],
    ["S", "Split: this frame begins a new track", { s: () => mend("split") }],
    ["Delete", "Delete the track", { Delete: () => mend("delete"), Backspace: () => mend("delete") }],
  ],
};

on("job track second mends", refresh);
