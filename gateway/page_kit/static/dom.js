// Everything from the server enters the page as text nodes, never as markup.
export const PATIENCE_MS = 4000;

export const byId = (id) => document.getElementById(id);

export function element(name, className, ...children) {
  const node = Object.assign(document.createElement(name), { className });
  node.append(...children);
  return node;
}

function patch(node, next) {
  const children = [...next.childNodes];
  while (node.childNodes.length > children.length) node.lastChild.remove();
  children.forEach((child, n) => {
    const old = node.childNodes[n];
    if (!old) node.append(child);
    else if (!old.cloneNode().isEqualNode(child.cloneNode())) old.replaceWith(child);
    else patch(old, child);
  });
}

// What has not changed is left alone, so that it can be selected or clicked, and is not read aloud again.
export function put(id, ...children) {
  patch(byId(id), element("div", "", ...children));
}

export function table(id, words, numbers, rows, empty) {
  const row = (name, cells) =>
    element("tr", "", ...cells.map((cell, n) => element(name, n < words.length ? "" : "number", ...[cell].flat())));
  if (rows.length) put(id, row("th", [...words, ...numbers]), ...rows.map((cells) => row("td", cells)));
  else put(id, element("tr", "empty", element("td", "", empty)));
}

export function request(path, options, timeoutMs = PATIENCE_MS) {
  // fetch refuses an address with a password in it, which a relative one would inherit.
  const address = new URL(path, location.origin + location.pathname);
  return fetch(address, { ...options, signal: AbortSignal.timeout(timeoutMs) });
}

export async function get(path, timeoutMs) {
  const response = await request(path, {}, timeoutMs);
  const body = await response.json();
  if (!response.ok) throw Object.assign(new Error(body.error), { name: "Refusal" });
  return body;
}
