// A time chart in SVG. A point is {ms, mean, min, max}; a null or a pause breaks the line.

const LEFT = 46, RIGHT = 6, TOP = 8, BOTTOM = 20;

export function shape(name, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  node.textContent = text;
  return node;
}

// The axis has `reach` on both sides of `level`. With none, it goes below only if a value does.
function scale(values, level, reach) {
  const min = Math.min(level - reach, ...values), max = Math.max(level + (reach || 1), ...values);
  const rough = (max - min) / 5, power = 10 ** Math.floor(Math.log10(rough));
  const step = [1, 2, 5, 10].map((n) => n * power).find((each) => each >= rough * 0.999);
  const first = Math.floor(min / step + 1e-6), last = Math.ceil(max / step - 1e-6);
  const ticks = Array.from({ length: last - first + 1 }, (_, n) => (first + n) * step);
  return { ticks, decimals: Math.max(0, -Math.floor(Math.log10(step) + 1e-6)) };
}

function runs(points, gapMs) {
  const found = [];
  let before = null;
  for (const point of points) {
    if (point.mean !== null) {
      if (before?.mean == null || point.ms - before.ms > gapMs) found.push([]);
      found.at(-1).push(point);
    }
    before = point;
  }
  return found;
}

export function draw(svg, { startMs, endMs, tickMs, gapMs, label }, level, reach, lines) {
  const { width, height } = svg.getBoundingClientRect();
  const values = Object.values(lines).flat().flatMap((p) => [p.mean, p.min, p.max]);
  const { ticks, decimals } = scale(values.filter(Number.isFinite), level, reach);
  const bottom = height - BOTTOM, right = width - RIGHT;
  const x = (ms) => LEFT + Math.max(0, (ms - startMs) / (endMs - startMs)) * (right - LEFT);
  const y = (value) => bottom - ((value - ticks[0]) / (ticks.at(-1) - ticks[0])) * (bottom - TOP);
  const path = (run, key) => run.map((p) => `${x(p.ms).toFixed(1)} ${y(p[key]).toFixed(1)}`).join("L");
  const parts = [];
  for (let ms = Math.ceil(startMs / tickMs) * tickMs; ms <= endMs; ms += tickMs) {
    parts.push(shape("path", { class: "grid", d: `M${x(ms)} ${TOP}V${bottom}` }));
    const place = { x: x(ms), y: height - 5, "text-anchor": "middle" };
    if (x(ms) < width - 18) parts.push(shape("text", place, label(ms)));
  }
  for (const tick of ticks) {
    const kind = Math.abs(tick - level) < 1e-9 ? "grid level" : "grid";
    const place = { x: LEFT - 6, y: y(tick) + 4, "text-anchor": "end" };
    parts.push(shape("path", { class: kind, d: `M${LEFT} ${y(tick)}H${right}` }));
    parts.push(shape("text", place, tick.toFixed(decimals).replace("-", "−")));
  }
  for (const [name, points] of Object.entries(lines)) {
    for (const run of runs(points, gapMs)) {
      if (run[0].min !== undefined) {
        const d = `M${path(run, "min")}L${path([...run].reverse(), "max")}Z`;
        parts.push(shape("path", { class: `band ${name}`, d }));
      }
      parts.push(shape("path", { class: `line ${name}`, d: `M${path(run, "mean")}h0` }));
    }
  }
  svg.replaceChildren(...parts);
}
