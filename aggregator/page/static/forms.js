// Placing, changing and cancelling an order, and its report. Each goes through the public API.
import { call, hasToken, keepToken, read } from "./api.js";
import { clock } from "./cards.js";
import { byId, put } from "./dom.js";
import { kind, moment } from "./orders.js";

const NOTICE_S = 2, WRITE_MS = 15_000, REPORT_MS = 120_000;
const form = byId("order"), fields = form.elements;
let send = null, markets = [], opened = 0;

const path = (ref) => `orders/${encodeURIComponent(ref)}/`;
const patch = (ref, body) => call(path(ref), { method: "PATCH", body, timeoutMs: WRITE_MS });

// "10,5" or "1 200" may mean one value or two, so each is neither.
function quantity() {
  const words = fields.quantity.value.trim().replaceAll("−", "-").split(";").map((word) => word.trim());
  if (!words.every((word) => /^[+-]?(\d+\.?\d*|\.\d+)$/.test(word))) throw new RangeError("Write the kW as a number such as 120 or -7.5, with no comma or space.");
  return words.length > 1 ? words.map(Number) : Number(words[0]);
}

function nameQuantity(market) {
  put("quantity", market?.product === "power" ? "Power in kW; positive is injection" : market?.product === "power_factor" ? "Active power in kW" : "Capacity in kW");
}

function refuse(text) {
  put("refusal", text);
  byId("refusal").hidden = !text;
  byId("token").hidden = fields.token.disabled = hasToken();
}

function open(action, title, verb, about) {
  form.reset();
  for (const label of form.querySelectorAll("[data-for]"))
    label.hidden = label.control.disabled = !label.dataset.for.split(" ").includes(action);
  put("title", title);
  put("send", verb);
  put("about", about);
  refuse("");
  byId("send").disabled = true;
  byId("dialog").showModal();
}

const ACTIONS = {
  async place(_, nowS) {
    open("place", "Place an order", "Place the order", "It is dispatched as soon as it is placed.");
    const [all, areas] = await Promise.all([read("markets/"), read("control-areas/")]);
    markets = all.filter((market) => market.product !== "power_factor");
    put("markets", ...markets.map((m) => new Option(`${m.ref}: ${kind(m.product)}${m.method === "coalition" ? "" : ` by ${m.method}`}`, m.ref)));
    put("areas", new Option("Any", ""), ...areas.map((area) => new Option(area.name || area.ref, area.ref)));
    nameQuantity(markets[fields.market.selectedIndex]);
    if (!markets.length) throw new RangeError("The pool has no market yet. Create one with POST /markets/.");
    // A second click after a lost answer then meets the same reference, and orders nothing twice.
    fields.ref.value = `order-${clock(nowS()).replace(/[-:]/g, "").replace(" ", "-")}`;
    fields.minutes.value = 15;
    return () => call("orders/", {
      method: "POST", timeoutMs: WRITE_MS,
      body: {
        ref: fields.ref.value.trim(), market: fields.market.value, control_area: fields.area.value || null, status: "accepted",
        quantity_kw: quantity(), period_s: 60 * fields.minutes.value, price_per_kwh: fields.price.value ? Number(fields.price.value) : null,
        start: new Date(fields.start.value || 1000 * (nowS() + NOTICE_S)).toISOString(),
      },
    });
  },
  async change(ref, nowS) {
    open("change", `Change ${ref}`, "Change the order", "");
    const order = await read(path(ref)), before = { quantity: [order.quantity_kw].flat().join("; "), minutes: String(order.period_s / 60) };
    nameQuantity(await read(`markets/${encodeURIComponent(order.market)}/`));
    put("about", `Its start is ${moment(Date.parse(order.start) / 1000, nowS())}, on the market ${order.market}.`);
    [fields.quantity.value, fields.minutes.value] = [before.quantity, before.minutes];
    return () => patch(ref, {
      ...(fields.quantity.value !== before.quantity && { quantity_kw: quantity() }),
      ...(fields.minutes.value !== before.minutes && { period_s: 60 * fields.minutes.value }),
    });
  },
  async accept(ref) {
    open("accept", `Accept ${ref}?`, "Accept the order", "The pool will dispatch it.");
    return () => patch(ref, { status: "accepted" });
  },
  async cancel(ref) {
    open("cancel", `Cancel ${ref}?`, "Cancel the order", "Its sites stop delivering it, and it cannot be resumed.");
    return () => patch(ref, { status: "cancelled" });
  },
};

async function report(ref) {
  const ticket = ++opened, save = byId("save");
  put("report-note", "The report is being made.");
  save.hidden = byId("sheet").hidden = true;
  byId("report").showModal();
  const found = await call(`${path(ref)}report`, { timeoutMs: REPORT_MS }).then((answer) => answer.text()).catch((error) => error);
  if (ticket !== opened) return;
  if (found instanceof Error) return put("report-note", `There is no report: ${found.message}`);
  URL.revokeObjectURL(save.href);
  Object.assign(save, { href: URL.createObjectURL(new Blob([found], { type: "text/html" })), download: `${ref}.html`, hidden: false });
  Object.assign(byId("sheet"), { srcdoc: found, hidden: false });
  put("report-note");
}

// `nowS` gives the pool's time, since the browser's may be wrong.
export async function act(action, ref, nowS) {
  if (action === "report") return report(ref);
  const ticket = ++opened;
  try {
    const ready = await ACTIONS[action](ref, nowS);
    if (ticket === opened) [send, byId("send").disabled] = [ready, false];
  } catch (error) {
    if (ticket === opened) refuse(error instanceof RangeError || error.status ? error.message : "The pool does not answer.");
  }
}

form.addEventListener("submit", async (event) => {
  event.preventDefault();
  const ticket = opened;
  if (!fields.token.disabled) keepToken(fields.token.value);
  fields.token.value = "";
  byId("send").disabled = true;
  try {
    await send();
    if (ticket === opened) byId("dialog").close();
  } catch (error) {
    const isKnown = error instanceof RangeError || error.status < 500;
    refuse(isKnown ? error.message : `The pool did not confirm this (${error.message}), but may have taken it. Look at the orders before you try again.`);
    if (!byId("dialog").open) byId("dialog").showModal();
  }
  if (ticket === opened) byId("send").disabled = false;
});
fields.market.addEventListener("change", () => nameQuantity(markets[fields.market.selectedIndex]));
for (const close of document.querySelectorAll("[data-close]")) close.addEventListener("click", () => close.closest("dialog").close());
