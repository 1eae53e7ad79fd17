// Building the page. Strings only ever become text, so no name in a file can be markup.

export const byId = (id) => document.getElementById(id);

export function el(tag, properties = {}, ...children) {
  const node = document.createElement(tag);
  for (const [name, value] of Object.entries(properties)) {
    if (name.includes("-")) node.setAttribute(name, value);
    else node[name] = value;
  }
  node.append(...children.flat(2).filter((child) => child !== null && child !== false));
  return node;
}

export const button = (text, onclick, properties = {}) => el("button", { onclick, ...properties }, text);

export function swatch(colour) {
  const node = el("span", { className: "swatch" });
  node.style.background = colour;
  return node;
}

export const headings = (names) => el("thead", {}, el("tr", {}, names.map((name) => el("th", {}, name))));

export const cells = (values, properties = {}) => el("tr", properties, values.map((own) => el("td", {}, own)));

// `moved` is told the value, and whether the knob has been let go.
export function slider(title, [min, max, step], moved) {
  const output = el("output");
  const input = el("input", { type: "range", min, max, step, "aria-label": title });
  const set = (value) => {
    input.value = value;
    output.textContent = step < 1 ? value.toFixed(2) : Math.round(value);
  };
  input.oninput = input.onchange = (event) => {
    set(input.valueAsNumber);
    moved(input.valueAsNumber, event.type === "change");
  };
  input.onpointerup = () => input.blur(); // gives the arrow keys back to the video
  return { node: el("div", { className: "slider" }, title, input, output), input, set };
}

export function commands(lines) {
  const codes = lines.map((line) => el("code", {}, line));
  return el("details", {}, el("summary", {}, "What to run next"), codes);
}

// A warning or an error stays until it is closed, which the function that is given back does too.
export function notify(text, kind = "note") {
  const notices = byId("notices");
  [...notices.children].find((own) => own.firstChild.textContent === text)?.remove();
  const node = el("div", { className: kind }, el("span", {}, text), button("×", () => node.remove(), { "aria-label": "Close" }));
  notices.append(node);
  if (kind === "note") setTimeout(() => node.remove(), 4000);
  return () => node.remove();
}

// Sizes a canvas's pixels to the screen's, and gives its context in CSS pixels.
export function contextOf(canvas, width, height) {
  const [across, down] = [width, height].map((side) => Math.max(Math.round(side * devicePixelRatio), 1));
  if (canvas.width !== across || canvas.height !== down) Object.assign(canvas, { width: across, height: down });
  const context = canvas.getContext("2d", { alpha: false });
  context.setTransform(across / width, 0, 0, down / height, 0, 0);
  return context;
}

export function placeOf(event) {
  const box = event.currentTarget.getBoundingClientRect();
  return [event.clientX - box.left, event.clientY - box.top];
}
