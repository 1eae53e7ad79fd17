// Keyboard shortcuts, and the lists that show them. Each is [keys, what it does, {key: action}].

import { button, byId, el } from "./dom.js";
import { on, state } from "./state.js";

// Digits go by their place, since Shift and many layouts change what they type.
function keyOf(event) {
  const digit = /^(?:Digit|Numpad)(\d)$/.exec(event.code)?.[1];
  const key = digit && !event.altKey ? digit : event.key.length === 1 ? event.key.toLowerCase() : event.key;
  return ((event.ctrlKey && !event.altKey) || event.metaKey ? "Ctrl+" : "") + key;
}

export const digits = (count, act) => Object.fromEntries(Array.from({ length: count }, (_, index) => [index + 1, (event) => act(index, event)]));

function listOf(title, shortcuts) {
  const pairs = shortcuts.flatMap(([keys, what]) => [el("dt", {}, el("kbd", {}, keys)), el("dd", {}, what)]);
  return [el("h2", {}, title), el("dl", {}, pairs)];
}

export function listenToKeys(general, jobs) {
  const dialog = byId("shortcuts");
  const everywhere = [...general, ["?", "All shortcuts", { "?": () => dialog.showModal() }]];
  const lists = [["Everywhere", everywhere], ...jobs.map((job) => [job.title, job.shortcuts])];
  const sections = lists.map((list) => el("section", {}, listOf(...list)));
  dialog.append(el("div", { className: "columns" }, sections), button("Close", () => dialog.close()));
  byId("help").onclick = () => dialog.showModal();
  on("job", () => byId("keys").replaceChildren(...listOf("Shortcuts", [...state.job.shortcuts, general[0]])));
  addEventListener("keydown", (event) => {
    const isTyping = event.target.matches("input:not([type=checkbox]), select");
    const isPressing = event.key === " " && event.target.matches("button, input, summary");
    if (dialog.open || isTyping || isPressing || (event.altKey && event.key.startsWith("Arrow"))) return;
    const actions = Object.assign({}, ...[...everywhere, ...state.job.shortcuts].map((shortcut) => shortcut[2]));
    const action = actions[event.key === "?" ? "?" : keyOf(event)];
    if (!action) return;
    event.preventDefault();
    action(event);
  });
  // After a click the space bar should play, and not press the same button again.
  addEventListener("click", (event) => event.detail && document.activeElement.matches("button, [type=checkbox], summary") && document.activeElement.blur());
}
