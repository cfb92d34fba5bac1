import { followEvents, showAlarms } from "./alarms.js";
import { draw } from "./chart.js";
import { PATIENCE_MS, byId, element, get, put, table } from "./dom.js";
import { figure, kw, productName, signed } from "./words.js";

const MINUTE_MS = 60_000, HOUR_MS = 60 * MINUTE_MS, LIVE_MS = 5 * MINUTE_MS;
const FIELDS = "fields=frequency_hz,power_kw,setpoint_kw";
const DAY = `from=24h&step=5m&stats=mean,least,greatest&${FIELDS}`;
const STATES = {
  delivering: ["good", "Delivering", "All that is sold can be delivered."],
  reduced: ["note", "Delivering less than is sold", "A product has less capacity than is sold."],
  not_delivering: ["bad", "Not delivering", "None of what is sold can be delivered."],
  testing: ["note", "In test mode", "No capacity is offered while the test runs."],
  idle: ["", "Idle", "No reserve is sold for this moment."],
};
const OFF_SETPOINT = ["note", "Not following the setpoint", "The capacity is there, but the measured power is off the setpoint."];
const SPEED_SOURCES = { measured: "measured", typed: "typed", default: "default model, a guess" };
const SOURCES = { mqtt: "MQTT", iec104: "IEC 104", modbus: "Modbus", local: "the terminal" };

let site = null, assets = [], status = null, answeredAt = 0, live = [], day = null, dayDueAt = 0;

const dataPath = (query) => `assets/${encodeURIComponent(site.ref)}/data?${query}`;
const clock = (ms, style) => new Date(ms).toLocaleString("sv", { timeZone: site.timezone, ...style });

const isShort = (product) => product.maintained_kw < product.sold_kw - 1e-3;

function banner(tone, headline, text) {
  byId("state").className = `banner ${tone}`;
  put("state", element("strong", "", headline), text);
  document.title = `${headline} · ${status?.site ?? "dergate"}`;
}

function showFigures() {
  const { frequency_hz: hz, power_kw: power, baseline_kw: baseline, soc_pct: soc, mqtt } = status;
  const source = hz === null ? "no source is trusted" : `from ${status.frequency_source}`;
  const range = `range ${signed(status.min_kw)} to ${kw(status.max_kw)}`;
  put("site", status.site);
  put("clock", `${clock(status.time)} ${site.timezone}${status.clock_synced ? "" : ", not synchronised"}`);
  put("frequency", hz === null ? "unknown" : `${figure(hz, 3)} Hz`);
  put("source", status.test ? `the test applies ${figure(status.applied_hz, 3)} Hz` : source);
  put("power", kw(power));
  put("setpoint", `setpoint ${kw(status.setpoint_kw)}`);
  put("response", kw(power === null ? null : power - baseline));
  put("baseline", `baseline ${kw(baseline)}`);
  const hasBattery = assets.some((asset) => asset.kind === "battery");
  put("store-name", hasBattery ? "Charge" : "Range");
  put("store", !hasBattery ? `${figure(status.max_kw - status.min_kw)} kW` : soc === null ? "unknown" : `${figure(soc)} %`);
  put("range", range);
  put("uplink", mqtt ? `MQTT is ${mqtt.connected ? "" : "not "}connected; samples to send: ${status.store.unsent_samples}` : "");
}

function whose(by) {
  const [source, ...name] = by.split("/");
  const owners = { site_file: "the site file", mqtt: "the MQTT order", ripple_control: "the ripple-control receiver" };
  return `${owners[source] ?? SOURCES[source] ?? source} ${name.join("/")}`.trim();
}

function showTables() {
  const flag = (is, text, tone) => (is ? [" ", element("span", `badge ${tone}`, text)] : []);
  const limits = [["Import", "import"], ["Export", "export"]].filter(([, way]) => status[`${way}_limit_by`])
    .map(([label, way]) => [label, whose(status[`${way}_limit_by`]), figure(status[`${way}_limit_kw`])]);
  table("limits", ["Direction", "Set by"], ["kW"], limits, "");
  const isMetered = "connection_kw" in status;
  put("connection", isMetered ? `Measured at the connection: ${kw(status.connection_kw)}` : "");
  byId("grid").hidden = !limits.length;
  const products = Object.entries(status.products).filter(([, p]) => p.sold_kw || p.activation_kw).map(([name, p]) => [
    [productName(name), ...flag(isShort(p), "short", "bad")],
    figure(p.sold_kw), figure(p.maintained_kw), signed(p.activation_kw),
  ]);
  table("products", ["Product"], ["Sold kW", "Maintained kW", "Activated kW"], products, "No reserve is sold for this moment.");
  const ders = Object.entries(status.ders).map(([name, der]) => [
    [
      `${name} `, element("small", "", assets.find((asset) => asset.ref === name)?.kind.replace("_", " ") ?? ""),
      ...flag(status.alarms.some((alarm) => alarm.subject === name), "alarm", "note"),
    ],
    signed(der.setpoint_kw), signed(der.power_kw),
    der.soc_pct != null ? `${figure(der.soc_pct)} %` : der.available_kw != null ? `${figure(der.available_kw)} kW` : "–",
  ]);
  table("ders", ["DER"], ["Setpoint kW", "Measured kW", "Available"], ders, "");
  const speeds = Object.entries(status.speeds).map(([name, s]) => [name, SPEED_SOURCES[s.source], figure(s.delay_s, 2), figure(s.ramp_kw_per_s)]);
  table("speeds", ["DER", "Source"], ["Delay s", "Ramp kW/s"], speeds, "");
  const orders = status.orders.map((o) => [
    [
      [o.type, o.product && productName(o.product), o.der].filter(Boolean).join(" · "),
      element("div", "", element("small", "id", `${o.id}, from ${SOURCES[o.source] ?? o.source}`)),
    ],
    o.type === "limit" ? ["import", "export"].filter((way) => o[`${way}_kw`] != null).map((way) => `${way} ${figure(o[`${way}_kw`])}`).join(", ")
    : o.type === "reserve" ? figure(o.power_kw) : signed(o.power_kw),
    clock(o.end, { dateStyle: "short", timeStyle: "short" }),
  ]);
  table("orders", ["Order"], ["kW", "Until"], orders, "No order is running.");
  put("waiting", status.orders_waiting ? `Orders that have not begun: ${status.orders_waiting}` : "");
}

function charts(prefix, rows, axis) {
  const points = (field) => rows.map((row) => ({
    ms: row.ms, mean: row[`${field}.mean`], min: row[`${field}.least`], max: row[`${field}.greatest`],
  }));
  const timed = { ...axis, label: (ms) => clock(ms, { timeStyle: "short" }) };
  const setpoint = points("setpoint_kw").map(({ ms, mean }) => ({ ms, mean }));
  draw(byId(`${prefix}-hz`), timed, site.nominal_hz, 0.1, { frequency: points("frequency_hz") });
  draw(byId(`${prefix}-kw`), timed, 0, 1, { measured: points("power_kw"), setpoint });
}

function showCharts() {
  if (!status) return;
  const endMs = Date.parse(status.time);
  live = live.filter((row) => row.ms > endMs - LIVE_MS && row.ms <= endMs);
  charts("live", live, { startMs: endMs - LIVE_MS, endMs, tickMs: MINUTE_MS, gapMs: PATIENCE_MS });
  charts("day", day ?? [], { startMs: endMs - 24 * HOUR_MS, endMs, tickMs: 4 * HOUR_MS, gapMs: Infinity });
}

async function loadHistory() {
  const rows = async (query) => (await get(dataPath(query), 65_000)).rows.map((row) => ({ ...row, ms: Date.parse(row.time) }));
  dayDueAt = Date.now() + 2 * MINUTE_MS;
  try {
    const stored = (await rows(`from=5m&step=1&${FIELDS}`)).filter((row) => row.samples);
    live = [...stored, ...live.filter((row) => row.ms > (stored.at(-1)?.ms ?? 0))];
    day = await rows(DAY);
    byId("day-fault").hidden = true;
  } catch (error) {
    put("day-fault", `The history could not be read: ${error.message}`);
    byId("day-fault").hidden = false;
    dayDueAt = Date.now() + 10_000;
  }
  showCharts();
}

function showSilence(error) {
  const cause = error.name === "Refusal" ? `Cause: ${error.message}. ` : "";
  const since = status ? `What is below is from ${clock(status.time)}, and may no longer be true. ` : "";
  document.body.className = "silent";
  banner("bad", "The daemon does not answer", `${cause}${since}This page keeps trying.`);
}

async function refresh() {
  const next = await get("status");
  if (next.service_pid !== status?.service_pid || next.reloads !== status.reloads) {
    [site, ...assets] = (await get("assets/")).assets;
    byId("csv").href = dataPath(`${DAY}&format=csv`);
  }
  if (Date.now() - answeredAt > PATIENCE_MS) dayDueAt = 0;
  status = next;
  answeredAt = Date.now();
  const means = ["frequency_hz", "power_kw", "setpoint_kw"].map((field) => [`${field}.mean`, status[field]]);
  live.push({ ms: Date.parse(status.time), ...Object.fromEntries(means) });
  document.body.className = "";
  document.querySelector("main").hidden = false;
  const isOnlyOff = status.state === "reduced" && !Object.values(status.products).some(isShort);
  banner(...(isOnlyOff ? OFF_SETPOINT : STATES[status.state]));
  showAlarms(status, clock);
  showFigures();
  showTables();
  showCharts();
  if (Date.now() >= dayDueAt && !document.hidden) loadHistory();
  followEvents(status, clock);
}

addEventListener("resize", showCharts);
// A phone that wakes must not show its old figures as if they were new.
document.addEventListener("visibilitychange", () => {
  if (Date.now() - answeredAt < PATIENCE_MS || document.body.className) return;
  document.body.className = "waking";
  banner("", "Connecting", "What is below may no longer be true.");
});
for (;;) {
  await refresh().catch(showSilence);
  await new Promise((resolve) => setTimeout(resolve, 1000));
}
