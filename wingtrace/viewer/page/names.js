// The names that can be labelled: those given at the start, those typed in, and those in use.

import { button, el } from "./dom.js";
import { edit } from "./edits.js";
import { facts, labels } from "./state.js";

export function namesOf(kind, rowsInUse) {
  const typed = labels.names.rows.filter((row) => row.kind === kind).map((row) => row.name);
  return [...new Set([...facts.names[kind], ...typed, ...rowsInUse.map((row) => row[kind])])];
}

export function nameForm(kind, placeholder) {
  const input = el("input", { placeholder, "aria-label": placeholder });
  async function add() {
    const names = input.value.split(",").map((name) => name.trim()).filter(Boolean);
    const saved = await edit("names", (rows) => {
      const next = Math.max(-1, ...rows.map((row) => row.number)) + 1;
      const fresh = names.filter((name) => !namesOf(kind, []).includes(name));
      return { add: fresh.map((name, index) => ({ kind, number: next + index, name })) };
    });
    if (saved) input.value = "";
    input.blur();
  }
  input.onkeydown = (event) => event.key === "Enter" && add();
  return el("div", { className: "row" }, input, button("Add", add));
}
