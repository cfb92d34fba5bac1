import { badge, cards, clock } from "./cards.js";
import { byId, element } from "./dom.js";
import { figure, productName, signed } from "./words.js";

const COLUMNS = [["Signal"], ["State"], ["Requested kW", "number"], ["Delivered kW", "number"], ["Up kW", "number"], ["Down kW", "number"]];

export const isShort = (signal) => signal.short_kw >= 0.05;
export const isUnmeasured = (signal) => signal.requested_kw !== null && (signal.measured_kw === null || signal.assumed_kw !== 0);

function row(signal) {
  const isOn = signal.requested_kw !== null;
  const side = (way) => `${figure(signal[`available_${way}_kw`])} of ${figure(signal[`held_${way}_kw`])}`;
  const facts = [signal.control_area ?? "the whole pool", isOn && `lapses at ${clock(Date.parse(signal.lapses_at) / 1000, { timeStyle: "medium" })}`];
  return {
    remarks: [
      ...(isShort(signal) ? [`It requests ${figure(signal.short_kw)} kW more than the sites can give.`] : []),
      ...(signal.assumed_kw ? [`Sites that were told ${signed(signal.assumed_kw)} kW give no measurement.`] : []),
    ].map((text) => element("div", "", text)),
    cells: [
      [element("b", "", productName(signal.product)), element("small", "", facts.filter(Boolean).join(" · "))],
      isShort(signal) ? badge("bad", "short") : isUnmeasured(signal) ? badge("note", "not all measured") : badge("plain", isOn ? "in force" : "no signal"),
      signed(signal.requested_kw), signal.measured_kw === null ? "unknown" : signed(signal.measured_kw), side("up"), side("down"),
    ],
  };
}

export function showSignals({ signals }) {
  byId("signal").hidden = !signals.length;
  cards("activations", COLUMNS, signals.map(row), "");
}
