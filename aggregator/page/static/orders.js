// The orders as a table and on a timeline.
import { badge, button, cards, clock, count } from "./cards.js";
import { shape } from "./chart.js";
import { byId, element } from "./dom.js";
import { figure, productName, signed } from "./words.js";

const STATES = {
  met: ["good", "met"], booked: ["plain", "booked"], waiting: ["plain", "waiting"], ramping: ["note", "ramping"],
  short: ["bad", "short"], off: ["bad", "off its request"], unknown: ["note", "not all measured"], failed: ["bad", "failed"],
};
const COLUMNS = [["Order"], ["State"], ["Time"], ["Requested kW", "number"], ["Delivered kW", "number"], ["", "number"]];
const TICKS_S = [60, 300, 900, 3600, 10_800, 21_600, 43_200, 86_400, 172_800, 345_600];
const LANE = 24, AXIS = 20;

const look = (order) => STATES[order.state] ?? ["plain", order.state];
const isClosed = (order) => ["done", "cancelled", "failed", "rejected"].includes(order.state);
const amount = (order, kw) => (order.product === "power" ? signed(kw) : figure(kw));
const day = (s) => clock(s, { dateStyle: "short" });
export const kind = (product) => productName(product).replace("_", " ");
export const moment = (s, nowS) => `${day(s) === day(nowS) ? "" : `${day(s)} `}${clock(s, { timeStyle: "short" })}`;

function row(order, nowS) {
  const act = (text, action) => button(text, { action, ref: order.ref });
  const isDraft = order.state === "draft", hasBegun = order.start_s < nowS && !isDraft && order.state !== "rejected";
  const remarks = [
    ...(order.state === "short" && order.short_kw ? [`It lacks ${figure(order.short_kw)} ${order.product === "power_factor" ? "kvar" : "kW"}.`] : []),
    ...(order.unknown_kw ? [`Sites with a share of ${figure(Math.abs(order.unknown_kw))} kW give no measurement.`] : []),
    ...(order.reason && ["short", "failed"].includes(order.state) ? [order.reason] : []),
  ];
  const facts = [order.name, kind(order.product), order.market, order.sites && !isClosed(order) && count(order.sites, "site"), order.steps > 1 && `${order.steps} steps`];
  return {
    remarks: remarks.map((text) => element("div", "", text)),
    cells: [
      [element("b", "", order.ref), element("small", "", facts.filter(Boolean).join(" · "))], badge(...look(order)),
      `${moment(order.start_s, nowS)}\u00a0to\u00a0${moment(order.end_s, order.start_s)}`, amount(order, order.requested_kw),
      order.is_running && order.delivered_kw === null && order.product !== "power_factor" ? "unknown" : amount(order, order.delivered_kw),
      [
        ...(isDraft && order.end_s > nowS ? [act("Accept", "accept")] : []),
        ...(isClosed(order) || order.end_s <= nowS ? [] : [act("Change", "change"), act("Cancel", "cancel")]),
        ...(hasBegun && order.product !== "power_factor" ? [act("Report", "report")] : []),
      ],
    ],
  };
}

function timeline(orders, nowS) {
  const svg = byId("timeline"), hours = Number(byId("span").value);
  svg.toggleAttribute("hidden", !orders.length);
  const { width } = svg.getBoundingClientRect();
  const first = hours ? nowS - 900 * hours : Math.min(nowS - 60, ...orders.map((o) => o.start_s));
  const last = hours ? nowS + 2700 * hours : Math.max(nowS + 60, ...orders.map((o) => o.end_s));
  const margin = (last - first) / 40, startS = first - margin, endS = last + margin;
  const x = (s) => Math.min(Math.max((s - startS) / (endS - startS), 0), 1) * width;
  const ends = [], bars = [];
  for (const order of orders.filter((o) => o.end_s > startS && o.start_s < endS).sort((a, b) => a.start_s - b.start_s)) {
    const free = ends.findIndex((end) => end <= order.start_s + 1e-3), lane = free < 0 ? ends.length : free;
    ends[lane] = order.end_s;
    const box = { x: x(order.start_s), y: AXIS + lane * LANE, width: Math.max(3, x(order.end_s) - x(order.start_s)), height: LANE - 2 };
    const text = `${order.ref} · ${amount(order, order.requested_kw)} kW · ${look(order)[1]}`;
    const bar = shape("rect", { ...box, rx: 3, class: order.state === "booked" ? "ahead" : look(order)[0] });
    bar.append(shape("title", {}, text));
    const fitting = [text, order.ref].find((each) => 7 * each.length < box.width - 8) ?? "";
    bars.push(bar, shape("text", { class: "name", x: box.x + 6, y: box.y + 15 }, fitting));
  }
  const bottom = AXIS + Math.max(1, ends.length) * LANE + 2, parts = [];
  const tickS = TICKS_S.find((s) => (s / (endS - startS)) * width > 70) ?? (endS - startS) / 4;
  const zoneS = 60 * new Date(1000 * nowS).getTimezoneOffset();
  for (let s = Math.ceil((startS - zoneS) / tickS) * tickS + zoneS; s < endS; s += tickS) {
    const time = clock(s, { timeStyle: "short" }), label = tickS >= 86_400 || time === "00:00" ? day(s).slice(5) : time;
    parts.push(shape("path", { class: "grid", d: `M${x(s)} ${AXIS - 4}V${bottom}` }));
    if (x(s) > 18 && x(s) < width - 18) parts.push(shape("text", { x: x(s), y: bottom + 13, "text-anchor": "middle" }, label));
  }
  svg.style.height = `${bottom + 18}px`;
  svg.replaceChildren(...parts, shape("path", { class: "now", d: `M${x(nowS)} ${AXIS - 7}V${bottom + 3}` }), ...bars,
    shape("text", { x: Math.min(Math.max(x(nowS), 14), width - 14), y: 10, "text-anchor": "middle" }, "now"));
}

export function showOrders({ orders, time_s: nowS }) {
  const group = (o) => (o.is_running ? 0 : isClosed(o) ? 2 : 1);
  const sorted = [...orders].sort((a, b) => group(a) - group(b) || (isClosed(a) ? b.start_s - a.start_s : a.start_s - b.start_s));
  timeline(orders, nowS);
  cards("orders", COLUMNS, sorted.map((order) => row(order, nowS)), "No order is running, ahead, or of the last day.");
}
