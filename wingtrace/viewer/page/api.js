// Talking to the server. Addresses are relative, so each carries the token in the page's path.

// Plain arrays, since a typed one for each of thousands of points is slow to make and to collect.
function nested(values, shape) {
  if (shape.length < 2) return values;
  let next = 0;
  function part(depth) {
    const items = new Array(shape[depth]);
    for (let index = 0; index < items.length; index++) items[index] = depth + 1 < shape.length ? part(depth + 1) : values[next++];
    return items;
  }
  return part(0);
}

function revived(_, value) {
  if (!Array.isArray(value?.shape) || typeof value.float32 !== "string") return value;
  const text = atob(value.float32);
  const bytes = new Uint8Array(text.length);
  for (let index = 0; index < text.length; index++) bytes[index] = text.charCodeAt(index);
  return nested(new Float32Array(bytes.buffer), value.shape);
}

async function answer(address, options) {
  const response = await fetch(address, options).catch(() => {
    throw new Error("The server does not answer. Start wingtrace view again.");
  });
  if (response.ok) return response;
  const text = await response.text();
  const cause = text.startsWith("{") ? JSON.parse(text).error : text;
  throw Object.assign(new Error(cause.replace(/^[a-z]+ /, (word) => word[0].toUpperCase() + word.slice(1))), { status: response.status });
}

function addressOf(name, query) {
  const given = Object.entries(query).filter(([, value]) => value !== null && value !== false);
  return `api/${name}?${new URLSearchParams(given)}`;
}

const parsed = async (response) => JSON.parse(await response.text(), revived);

export const get = async (name, query = {}) => parsed(await answer(addressOf(name, query)));

export const send = async (name, body = {}) => parsed(await answer(`api/${name}`, { method: "POST", body: JSON.stringify(body) }));

// What is drawn on a frame, and each camera's picture of it.
export async function frameWith(query) {
  const bytes = new Uint8Array(await (await answer(addressOf("frame", query))).arrayBuffer());
  let end = bytes.indexOf(10) + 1;
  const drawn = JSON.parse(new TextDecoder().decode(bytes.subarray(0, end)), revived);
  const decoded = (size) => (size ? createImageBitmap(new Blob([bytes.subarray(end, (end += size))]), { colorSpaceConversion: "none" }) : null);
  return { drawn, pictures: await Promise.all(drawn.sizes.map(decoded)) };
}
