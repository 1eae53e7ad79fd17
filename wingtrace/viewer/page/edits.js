// Saving. Edits go one at a time, and a label appears only once it is on the disk.

import { get, send } from "./api.js";
import { byId, notify } from "./dom.js";
import { announce, facts, goTo, labels, state } from "./state.js";

const history = { undo: [], redo: [] };
let queue = Promise.resolve();
let waiting = 0;
let failure = null;
let unfinished = null;

function showStatus() {
  const [name, text] = waiting ? ["saving", "Saving…"] : failure ? ["failed", "Not saved"] : unfinished ? ["saving", unfinished] : ["saved", "Saved"];
  Object.assign(byId("saved"), { textContent: text, title: facts.labels }).dataset.state = name;
  for (const way of ["undo", "redo"]) byId(way).disabled = !history[way].length;
}

// Something that has been begun, and cannot be saved until it is finished.
export function setUnfinished(text) {
  unfinished = text;
  showStatus();
}

async function reload() {
  let isChanged = false;
  for (const [kind, stored] of Object.entries(await get("labels"))) {
    if (stored.revision === labels[kind].revision) continue;
    labels[kind] = stored;
    isChanged = true;
    // Undoing would now wipe out somebody else's edit.
    for (const way of ["undo", "redo"]) history[way] = history[way].filter((step) => step.kind !== kind);
    announce(kind);
  }
  showStatus();
  return isChanged;
}

// Gives the step that takes it back.
async function apply({ kind, remove = [], add = [], frame }) {
  const { gone, ...stored } = await send("edit", { kind, revision: labels[kind].revision, remove, add });
  labels[kind] = stored;
  announce(kind);
  return { kind, remove: add, add: gone, frame };
}

function queued(work) {
  waiting += 1;
  showStatus();
  queue = queue.then(async () => {
    try {
      await work();
      failure?.();
      failure = null;
      return true;
    } catch (error) {
      const isConflict = error.status === 409;
      failure?.();
      failure = notify(`Not saved. ${error.message}${isConflict ? " The page now shows them; make your edit again." : ""}`, "error");
      if (isConflict) await reload().catch(() => {});
      return false;
    } finally {
      waiting -= 1;
      showStatus();
    }
  });
  return queue;
}

// `plan` is called when its turn comes, and gives {remove, add}. Resolves to whether it was saved.
export function edit(kind, plan) {
  const { frame } = state;
  return queued(async () => {
    const { remove = [], add = [] } = await plan(labels[kind].rows);
    if (!remove.length && !add.length) return;
    history.undo.push(await apply({ kind, remove, add, frame }));
    history.redo = [];
  });
}

function retrace(from, to) {
  return queued(async () => {
    const step = history[from].at(-1);
    if (!step) return;
    history[to].push(await apply(step));
    history[from].pop();
    if (step.kind !== "names") goTo(step.frame);
  });
}

export const undo = () => retrace("undo", "redo");
export const redo = () => retrace("redo", "undo");

byId("undo").onclick = undo;
byId("redo").onclick = redo;
addEventListener("beforeunload", (event) => (waiting || unfinished) && event.preventDefault());
addEventListener("focus", () => {
  queue = queue.then(reload).then((isChanged) => isChanged && notify("The labels were changed elsewhere, and are shown anew."), () => {});
});
showStatus();
