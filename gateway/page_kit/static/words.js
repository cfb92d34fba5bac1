// How figures, products and ages are written.
const PRODUCTS = { fcr_n: "FCR-N", fcr_d: "FCR-D", fcr_ce: "FCR CE", ffr: "FFR", afrr: "aFRR", mfrr: "mFRR" };

export const productName = (name) => name.replace(/^(.*?)(?:_(up|down))?$/, (_, kind, way) => `${PRODUCTS[kind] ?? kind} ${way ?? ""}`.trim());

export function figure(value, decimals = 1, signed = false) {
  if (value == null) return "–";
  const size = Math.abs(value).toFixed(decimals);
  return (Number(size) === 0 ? "" : value < 0 ? "−" : signed ? "+" : "") + size;
}
export const signed = (value) => figure(value, 1, true);
export const kw = (value) => (value == null ? "unknown" : `${signed(value)} kW`);

export function age(ms) {
  const units = [[86_400_000, "days"], [3_600_000, "h"], [60_000, "min"]];
  const [size, unit] = units.find(([size]) => ms >= 2 * size) ?? units.at(-1);
  return ms < size ? "under a minute" : `${Math.floor(ms / size)} ${unit}`;
}
