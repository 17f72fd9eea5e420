// The run and the map, drawn by plotly.js.
import { $, make, save } from "./page.js";
import { shareOf, valueAt } from "./sliders.js";

export const CONFIG = { displayModeBar: false, doubleClick: "reset" };
const MARGIN = { l: 52, r: 12, t: 12, b: 44, autoexpand: false };
export const FONT = { family: getComputedStyle(document.body).fontFamily, size: 11, color: "#39434d" };
export const AXIS = {
  gridcolor: "#eef0f2", linecolor: "#9aa3ab", zeroline: false, fixedrange: true,
  exponentformat: "e", // plotly.js styles raised exponents inline, which the content security policy forbids
  tickangle: 0, ticklabeloverflow: "allow", // or it measures every label, at every move of a slider
};
const MOST_IN_LEGEND = 12;

// plotly.js reads some HTML in its labels, links among it.
export const plain = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
export const sizeOf = (id) => ({ width: $(id).clientWidth || 400, height: $(id).clientHeight || 340 });

// The server sends dates if the model has a start date, and otherwise numbers.
export function timeAxis(times, unit) {
  const axis = { ...AXIS, nticks: 7, showgrid: false, range: [times[0], times.at(-1)], anchor: "y" };
  if (typeof times[0] === "string") return { ...axis, type: "date", hoverformat: "%Y-%m-%d" };
  return { ...axis, type: "linear", hoverformat: ".4g", title: { text: unit === "time units" ? "time" : `time (${unit})` } };
}

export function drawRun(run, { palette, unit }, log) {
  const split = run.curves.some((curve) => curve.infected) && run.curves.some((curve) => !curve.infected);
  const traces = run.curves.map(({ name, y, infected }, k) => ({
    x: run.t, y, name: plain(name), mode: "lines", yaxis: split && infected ? "y2" : "y",
    line: { color: palette.curves[k % palette.curves.length], width: 1.7, dash: ["solid", "dash", "dot"][Math.floor(k / palette.curves.length) % 3] },
    hovertemplate: "%{y:.4g} at %{x}",
  }));
  if (run.pulses.length) {
    // One broken line is far quicker to draw than a shape for each pulse. Many are only ticks along the top.
    const few = run.pulses.length <= 40;
    traces.push({
      x: run.pulses.flatMap((t) => [t, t, null]), y: run.pulses.flatMap(() => [few ? 0 : 0.975, 1, null]), yaxis: "y3",
      name: "pulse", mode: "lines", hoverinfo: "skip", line: { color: few ? "rgba(90,100,110,0.22)" : "#7b858f", width: 1 },
    });
  }
  const up = (text, domain) => ({
    ...AXIS, domain, title: { text }, type: log ? "log" : "linear", rangemode: "tozero", nticks: log ? 3 : 5, minorloglabels: "complete",
  });
  return Plotly.react("run-plot", traces, {
    ...sizeOf("run-plot"), font: FONT, margin: { l: 66, r: 12, t: 30, b: 44 }, dragmode: false, uirevision: "kept",
    showlegend: traces.length <= MOST_IN_LEGEND, legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
    xaxis: timeAxis(run.t, unit),
    yaxis: up(split ? "not infected" : "", [0, split ? 0.46 : 1]),
    yaxis2: up("infected", [0.54, 1]),
    yaxis3: { visible: false, type: "linear", fixedrange: true, range: [0, 1], domain: [0, 1] },
    plot_bgcolor: "rgba(0,0,0,0)",
  }, CONFIG);
}

export function drawMap({ x, y, shade, R0 }, spans, { levels, shades }) {
  const [first, last] = [levels[0], levels.at(-1)].map(Math.log2);
  const grid = { type: "contour", x, y, z: shade, showscale: false, autocontour: false, connectgaps: false, hoverongaps: false };
  const bands = {
    ...grid, customdata: R0, line: { width: 0 }, contours: { start: first, end: last, size: 1 }, zmin: first - 1, zmax: last + 1,
    colorscale: shades.flatMap((colour, k) => [[k / shades.length, colour], [(k + 1) / shades.length, colour]]),
    hovertemplate: "R0 = %{customdata:.3g} at (%{x:.3g}, %{y:.3g})<extra></extra>",
  };
  const boundary = { ...grid, hoverinfo: "skip", contours: { start: 0, end: 0, size: 1, coloring: "none" }, line: { color: "#1f2933", width: 1.8 } };
  const axis = ({ name, description, lo, hi, log }) => {
    const text = description && name.length + description.length < 36 ? `${name}, ${description}` : name;
    return { ...AXIS, showgrid: false, title: { text: plain(text) }, ticks: "outside", ticklen: 3, nticks: 7, tickformat: "~g",
      dtick: log && hi / lo < 3000 ? "D2" : undefined, type: log ? "log" : "linear", range: log ? [lo, hi].map(Math.log10) : [lo, hi] };
  };
  $("scale").replaceChildren(make("b", {}, "R0"), ...shades.map((colour, k) => {
    const band = make("span", {}, make("i", {}, String(levels[k] ?? "")));
    band.style.borderColor = colour;
    return band;
  }));
  const layout = { ...sizeOf("map-plot"), font: FONT, margin: MARGIN, dragmode: false, showlegend: false, plot_bgcolor: "#dcdfe2" };
  return Plotly.react("map-plot", [bands, boundary], { ...layout, xaxis: axis(spans[0]), yaxis: axis(spans[1]) }, CONFIG);
}

// The present plan is a dot laid over the map, so that moving it redraws nothing.
export function placeDot(spans, point) {
  const [across, up] = spans.map((span, k) => shareOf(span, point[k]));
  $("here").hidden = ![across, up].every((share) => share >= 0 && share <= 1);
  $("here").style.left = `calc(${MARGIN.l}px + ${across} * (100% - ${MARGIN.l + MARGIN.r}px))`;
  $("here").style.bottom = `calc(${MARGIN.b}px + ${up} * (100% - ${MARGIN.b + MARGIN.t}px))`;
}

export function clickedPoint(event, spans) {
  const frame = $("map-plot").getBoundingClientRect();
  const shares = [
    (event.clientX - frame.left - MARGIN.l) / (frame.width - MARGIN.l - MARGIN.r),
    (frame.bottom - MARGIN.b - event.clientY) / (frame.height - MARGIN.b - MARGIN.t),
  ];
  return shares.every((share) => share >= 0 && share <= 1) ? spans.map((span, k) => [span.name, valueAt(span, shares[k])]) : null;
}

export async function savePlot(id, name, point) {
  const { data, layout } = $(id);
  const dot = point ? [{ x: [point[0]], y: [point[1]], mode: "markers", marker: { color: "#1f2933", size: 11 }, cliponaxis: false }] : [];
  const key = point && { title: { text: "Green: R0 is below 1. The dot is the present plan." }, margin: { ...MARGIN, t: 44 } };
  const figure = { data: [...data, ...dot], layout: { ...layout, ...key } };
  save(name, await Plotly.toImage(figure, { format: "png", width: 760, height: 480, scale: 2.5 }));
}

export function followWidth(id) {
  new ResizeObserver(() => {
    if ($(id).layout && $(id).clientWidth && $(id).layout.width !== $(id).clientWidth) Plotly.relayout(id, sizeOf(id));
  }).observe($(id));
}
