import { forgetToken, hasToken, keepToken, read } from "./api.js";
import { clock, count, more } from "./cards.js";
import { draw } from "./chart.js";
import { PATIENCE_MS, byId, element, put } from "./dom.js";
import { act } from "./forms.js";
import { showOrders } from "./orders.js";
import { isShort, isUnmeasured, showSignals } from "./signal.js";
import { isAway, isWell, showSites } from "./sites.js";
import { figure } from "./words.js";

const HISTORY_S = 300, MAX_ROWS = 500;
const wanted = { sites: 10, orders: 10, state: "", find: "" };
let view = null, history = [], answeredAt = 0, wake = () => {};

const nowS = () => view.time_s + (Date.now() - answeredAt) / 1000;
const size = (value, signed) => (value === null ? "unknown" : Math.abs(value) < 10_000 ? `${figure(value, 1, signed)} kW` : `${figure(value / 1000, 2, signed)} MW`);
const kw = (value) => size(value, true);
const sum = (counts, test = () => true) => Object.entries(counts).reduce((total, [state, n]) => total + (test(state) ? n : 0), 0);

function banner(tone, headline, text) {
  byId("state").className = `banner ${tone}`;
  put("state", element("strong", "", headline), text);
  document.title = `${headline} · ${view?.pool ?? "dergate pool"}`;
}

function showVerdict() {
  const { order_states: orders, site_states: sites } = view;
  const running = sum(orders), failing = sum(orders, (s) => s === "short" || s === "off"), troubled = sum(sites, (s) => !isWell(s));
  const faults = Object.entries(view.faults).filter(([, fault]) => fault);
  const of = (n) => `${n} of ${count(running, "running order")}`;
  const rest = troubled ? ` Look at ${count(troubled, "site")} below.` : "";
  if (!view.connected) banner("bad", "The pool has no broker", "It can neither hear nor command a site, so what they deliver is unknown.");
  else if (faults.length) banner("bad", "The pool has a fault", `${faults.map(([part, fault]) => `Its ${part}: ${fault}.`).join(" ")}${rest}`);
  else if (failing) banner("bad", "Not delivering what is ordered", `Not met: ${of(failing)}.${rest}`);
  else if (view.signals.some(isShort)) banner("bad", "Not delivering the TSO's signal", `It requests more than the sites can give.${rest}`);
  else if (view.signals.some(isUnmeasured)) banner("note", "Delivery is not all measured", `A measurement is missing for the TSO's signal.${rest}`);
  else if (orders.unknown) banner("note", "Delivery is not all measured", `A measurement is missing for ${of(orders.unknown)}.${rest}`);
  else if (history.at(-1).power[2]) banner("note", "Delivery is not all measured", `A site that is out of reach may still deliver an order that has ended.${rest}`);
  else if (running > (orders.met ?? 0)) banner("note", "On the way", `Not yet met: ${of(running - (orders.met ?? 0))}.${rest}`);
  else if (running) banner("good", "Delivering", `Every running order is met.${rest}`);
  else banner(troubled ? "note" : "", "Idle", `No order is running.${rest}`);
}

function showFigures() {
  const { power: [requested, delivered, unknown], reserves: [ordered, maintained, unseen] } = history.at(-1);
  const sites = view.site_states, away = sum(sites, isAway), troubled = sum(sites, (s) => !isWell(s) && !isAway(s));
  const tile = (id, text, tone) => { put(id, text); byId(id).parentNode.className = tone; };
  put("pool", view.pool);
  put("clock", `${clock(view.time_s)} ${Intl.DateTimeFormat().resolvedOptions().timeZone}`);
  put("requested", kw(requested));
  put("running", `${count(sum(view.order_states), "order")} running${view.signals.some((each) => each.requested_kw !== null) ? ", and a signal" : ""}`);
  tile("delivered", kw(delivered), delivered === null || unknown ? "note" : "");
  put("error", unknown ? `${kw(unknown)} is not measured` : delivered === null ? "nothing is measured" : `error ${kw(delivered - requested)}`);
  tile("maintained", size(maintained), unseen ? "note" : maintained < ordered - 0.05 ? "bad" : "");
  put("ordered", `of ${size(ordered)} ordered${unseen ? `; ${size(unseen)} is not measured` : ""}`);
  tile("contact", `${(sum(sites) - away).toLocaleString("en")} of ${sum(sites).toLocaleString("en")}`, away ? "note" : "");
  put("troubled", troubled ? `${troubled} of them with a problem` : "none of them with a problem");
  put("link", `The broker is ${view.connected ? "" : "not "}connected.`);
  byId("forget").hidden = !hasToken();
}

function showCharts() {
  const endMs = 1000 * view.time_s, label = (ms) => clock(ms / 1000, { timeStyle: "short" });
  const axis = { startMs: Math.min(1000 * history[0].time_s, endMs - 60_000), endMs, tickMs: 60_000, gapMs: PATIENCE_MS, label };
  for (const name of ["power", "reserves"]) {
    const points = history.map((each) => [1000 * each.time_s, ...each[name]]);
    draw(byId(`chart-${name}`), axis, 0, 0, {
      measured: points.map(([ms, , mean, unknown]) => ({ ms, mean, min: mean, max: mean + unknown })),
      setpoint: points.map(([ms, mean]) => ({ ms, mean })),
    });
  }
}

function show() {
  showFigures();
  showCharts();
  showSites(view, wanted.state);
  showSignals(view);
  showOrders(view);
  more("more-sites", view.sites_left_out, "site", wanted.sites < MAX_ROWS);
  more("more-orders", view.orders_left_out, "order", wanted.orders < MAX_ROWS);
}

function showSilence(error) {
  if (error.status === 401) {
    [view, history, document.body.className] = [null, [], ""];
    document.querySelector("main").hidden = true;
    if (error.isWrongToken || byId("login").hidden) banner("note", "This pool needs its token", error.isWrongToken ? error.message : "It is kept until you close this tab.");
    byId("login").hidden = false;
    return;
  }
  const since = view ? `What is below is from ${clock(view.time_s)}, and may no longer be true. ` : "";
  document.body.className = "silent";
  banner("bad", "The pool does not answer", `${error.status ? `Cause: ${error.message}. ` : ""}${since}This page keeps trying.`);
}

async function refresh() {
  view = await read(`page/overview?${new URLSearchParams({ ...wanted, since_s: history.at(-1)?.time_s ?? 0 })}`);
  answeredAt = Date.now();
  history = [...history.filter((each) => each.time_s > view.time_s - HISTORY_S && each.time_s < view.history[0].time_s), ...view.history];
  document.body.className = "";
  document.querySelector("main").hidden = false;
  byId("login").hidden = true;
  showVerdict();
  show();
}

function want(changes) {
  Object.assign(wanted, changes);
  wake();
}

document.querySelector("main").addEventListener("click", ({ target }) => {
  const { state, more: noun, action, ref } = target.dataset;
  if (state !== undefined) want({ state, sites: 10 });
  else if (noun) want({ [`${noun}s`]: Math.min(5 * wanted[`${noun}s`], MAX_ROWS) });
  else if (action || target.id === "place") act(action ?? "place", ref, nowS);
  else if (target.id === "forget") want(forgetToken());
});
byId("find").addEventListener("input", ({ target }) => want({ find: target.value.trim() }));
byId("span").addEventListener("change", () => showOrders(view));
byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  keepToken(event.target.token.value);
  event.target.reset();
  wake();
});
addEventListener("resize", () => view && show());
// A phone that wakes must not show its old figures as if they were new.
document.addEventListener("visibilitychange", () => {
  if (!view || Date.now() - answeredAt < PATIENCE_MS || document.body.className) return;
  document.body.className = "waking";
  banner("", "Connecting", "What is below may no longer be true.");
  wake();
});
for (;;) {
  await refresh().catch(showSilence);
  await new Promise((resolve) => setTimeout((wake = resolve), 1000));
}
