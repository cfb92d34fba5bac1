// The alarms that are raised now, and the history of events.
import { byId, element, get, put } from "./dom.js";
import { age } from "./words.js";

const FIRST_EVENTS = 20, MAX_EVENTS = 1000;
const REFRESH_MS = 15_000, RETRY_MS = 10_000;
// An event is stored up to 5 s after it happens, so for a while after a change the list is read often.
const STORED_MS = 12_000, SOON_MS = 2000;
const TONES = { raised: "bad", cleared: "good", info: "" };

let count = FIRST_EVENTS, asked = 0, dueAt = 0, changedAt = 0, news = "", clock = null;

const nameOf = (each) => [each.code, each.subject].filter(Boolean).join(" · ");

// One banner for each code, and so for each remedy, with the consequences under their cause.
export function showAlarms({ alarms, time }, clock) {
  const since = (a) => `since ${clock(a.since).replace(clock(time).slice(0, 11), "")}`;
  const facts = (a) => element("small", "", `${nameOf(a)} · ${since(a)}, ${age(Date.parse(time) - Date.parse(a.since))} ago`);
  const roots = alarms.filter((a) => !a.cause);
  put("alarms", ...[...new Set(roots.map((a) => a.code))].map((code) => {
    const causes = roots.filter((a) => a.code === code);
    const consequences = alarms.filter((a) => a.cause?.code === code).map((a) => element("li", "", a.message, element("small", "", `${a.code} · ${since(a)}`)));
    return element("li", "banner note",
      ...causes.map((a) => element("div", "", element("strong", "", a.message), facts(a))),
      element("p", "", element("b", "", "What to do: "), causes[0].remedy.replaceAll("`", "")),
      ...(consequences.length ? [element("ul", "", element("li", "", element("b", "", "As a result")), ...consequences)] : []));
  }));
}

async function loadEvents() {
  const ticket = ++asked;
  const chosen = [...new FormData(byId("filter")), ["last", count]].filter(([, value]) => value);
  dueAt = Infinity;
  const query = chosen.map(([name, value]) => `${name}=${encodeURIComponent(value)}`).join("&");
  const log = await get(`events?${query}`, 65_000).catch((error) => ({ error }));
  if (ticket !== asked) return;
  dueAt = Date.now() + (log.error ? RETRY_MS : Date.now() - changedAt < STORED_MS ? SOON_MS : REFRESH_MS);
  put("events-fault", log.error ? `The events could not be read: ${log.error.message}` : `The database is damaged, and ${log.unreadable} events could not be read.`);
  byId("events-fault").hidden = !log.error && !log.unreadable;
  const rows = (log.events ?? []).reverse().map((e) => element("li", "",
    element("small", "", clock(e.time)), element("span", `badge ${TONES[e.kind] ?? ""}`, e.kind),
    element("div", "", `${e.message} `, element("small", "", e.code))));
  if (!rows.length && !log.error) rows.push(element("li", "empty", "No event matches."));
  if (log.more && count === MAX_EVENTS) rows.push(element("li", "empty", "The command dergate events shows earlier ones."));
  put("events", ...rows);
  byId("earlier").hidden = !log.more || count === MAX_EVENTS;
}

function offerSubjects(status) {
  const select = byId("subjects"), known = [...select.options].map((option) => option.value);
  const troubled = status.alarms.filter((a) => a.code !== "order_unmet").map((a) => a.subject?.split("/")[0]);
  for (const name of new Set([...Object.keys(status.ders), status.frequency_source, ...Object.keys(status.products), ...troubled]))
    if (name && !known.includes(name)) select.add(new Option(name, name));
}

export function followEvents(status, siteClock) {
  clock = siteClock;
  offerSubjects(status);
  const next = JSON.stringify([status.pid, status.reloads, status.alarms.map(nameOf), status.orders.map((o) => o.id)]);
  if (next !== news) {
    [news, changedAt] = [next, Date.now()];
    if (dueAt < Infinity) dueAt = Math.min(dueAt, changedAt + SOON_MS);
  }
  if (Date.now() >= dueAt && !document.hidden) loadEvents();
}

byId("filter").addEventListener("change", () => {
  count = FIRST_EVENTS;
  loadEvents();
});
byId("earlier").addEventListener("click", () => {
  count = Math.min(5 * count, MAX_EVENTS);
  loadEvents();
});
