import { badge, button, cards } from "./cards.js";
import { element, put } from "./dom.js";
import { age, figure, productName, signed } from "./words.js";

const STATES = {
  not_delivering: ["bad", "not delivering"], reduced: ["bad", "reduced"], derated: ["note", "derated"],
  silent: ["bad", "silent"], offline: ["bad", "offline"], unknown: ["note", "unknown"], alarm: ["note", "alarm"],
  testing: ["note", "testing"], delivering: ["good", "delivering"], idle: ["plain", "idle"],
};
const COLUMNS = [["Site"], ["State"], ["Contact"], ["Share kW", "number"], ["Power kW", "number"], ["Charge", "number"], ["Reserves kW", "number"]];
export const isAway = (state) => state === "silent" || state === "offline";
export const isWell = (state) => state === "delivering" || state === "idle";

function row(site) {
  const away = isAway(site.state), seconds = site.contact_s;
  const told = (text) => element("span", away ? "stale" : "", text);
  const reserves = Object.entries(site.reserves).map(([name, [sold, held]]) => element("div", away ? "stale" : held < sold - 1e-3 ? "lacks" : "",
    `${productName(name)} ${figure(held)} of ${figure(sold)}`));
  const remarks = [
    ...(away && site.lacking_kw ? [`Its shares, ${figure(site.lacking_kw)} kW in all, are not measured.`] : []),
    ...(site.alarms.some((a) => a.code === "der_derated") ? [] : site.limits).map((l) => `${l.der} can ${l.way} at ${figure(l.kw)} of its ${figure(l.rated_kw)} kW.`),
  ].map((text) => element("div", away && site.limits.length ? "stale" : "", text));
  remarks.push(...site.alarms.map((a) => element("div", away ? "stale" : "", a.message,
    element("small", "", [a.code, a.remedy.replaceAll("`", "")].filter(Boolean).join(" · ")))));
  if (site.alarm_count > site.alarms.length) remarks.push(element("small", "", `and ${site.alarm_count - site.alarms.length} more`));
  return {
    remarks,
    cells: [
      element("b", "", site.site),
      [badge(...STATES[site.state]), ...(site.lacking_kw >= 0.05 && !away ? [element("span", "lacks", ` ${figure(site.lacking_kw)} kW off`)] : [])],
      seconds === null ? "none yet" : seconds < 2 ? "now" : `${seconds < 120 ? `${Math.round(seconds)} s` : age(1000 * seconds)} ago`,
      site.share_kw ? signed(site.share_kw) : "–", told(signed(site.power_kw)),
      told(site.soc_pct === null ? "–" : `${figure(site.soc_pct, 0)} %`), reserves,
    ],
  };
}

export function showSites({ sites, site_states: counts }, chosen) {
  const total = Object.values(counts).reduce((sum, n) => sum + n, 0);
  const chip = (state, n, [tone, word]) => Object.assign(button(`${n.toLocaleString("en")} ${word}`, { state }, tone), { ariaPressed: state === chosen });
  const shown = Object.keys(STATES).filter((state) => counts[state] || state === chosen);
  put("counts", chip("", total, ["plain", "in all"]), ...shown.map((state) => chip(state, counts[state] ?? 0, STATES[state])));
  cards("sites", COLUMNS, sites.map(row), total ? "No site matches." : "No site has been heard on this broker yet.");
}
