// A table whose rows become cards on a phone.
import { element, put } from "./dom.js";

export const badge = (tone, text) => element("span", `badge ${tone}`, text);
export const clock = (s, style) => new Date(1000 * s).toLocaleString("sv", style);
export const count = (n, noun) => `${n.toLocaleString("en")} ${noun}${n === 1 ? "" : "s"}`;

export function button(text, data, className = "") {
  const node = Object.assign(element("button", className, text), { type: "button" });
  Object.assign(node.dataset, data);
  return node;
}

// A column is [heading, class]. A row has `cells`, and may have `remarks` to go under them.
export function cards(id, columns, rows, empty) {
  const cell = (content, n) => {
    const node = element("td", columns[n][1] ?? "", ...[content].flat());
    if (n > 1 && columns[n][0]) node.dataset.label = columns[n][0];
    return node;
  };
  const under = (remarks) => element("tr", "remarks", Object.assign(element("td", "", ...remarks), { colSpan: columns.length }));
  if (!rows.length) return put(id, element("tr", "empty", element("td", "", empty)));
  put(id, element("tr", "", ...columns.map(([heading, className]) => element("th", className ?? "", heading))),
    ...rows.flatMap(({ cells, remarks }) => [element("tr", "", ...cells.map(cell)), ...(remarks.length ? [under(remarks)] : [])]));
}

export function more(id, leftOut, noun, canShowMore) {
  put(id, ...(leftOut ? [element("small", "", `Not shown: ${count(leftOut, noun)}`), ...(canShowMore ? [button("Show more", { more: noun })] : [])] : []));
}
