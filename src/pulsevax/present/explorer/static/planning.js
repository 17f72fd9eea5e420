// The panels of a model with a calendar of campaigns or with scenarios: R through time, and the burden.
import { $, make, paragraphs } from "./page.js";
import { AXIS, CONFIG, FONT, plain, sizeOf, timeAxis } from "./plots.js";

const GREEN = "#009e73";
const LEGEND = { orientation: "h", x: 0, y: 1, yanchor: "bottom" };
const MARKS = { visible: false, type: "linear", fixedrange: true, range: [0, 1], overlaying: "y" };

const campaignMarks = (times) => ({
  x: times, y: times.map(() => 0.985), yaxis: "y2", name: "campaign", mode: "markers", hoverinfo: "x",
  marker: { symbol: "triangle-down", color: GREEN, size: 7 }, cliponaxis: false,
});

function plot(id, traces, times, unit, title) {
  return Plotly.react(id, traces, {
    ...sizeOf(id), font: FONT, margin: { l: 52, r: 12, t: 30, b: 40 }, dragmode: false, legend: LEGEND, showlegend: true,
    xaxis: timeAxis(times, unit), yaxis: { ...AXIS, type: "linear", rangemode: "tozero", tickformat: ",~r", automargin: true, title: { text: plain(title), standoff: 8 } }, yaxis2: MARKS,
  }, CONFIG);
}

export function drawProtection({ t, R, campaigns, history, places }, { unit }) {
  $("protection-notes").replaceChildren(...paragraphs([`Shaded: R is above 1, so an outbreak can grow. ${history}`]), ...(places ? [table(places)] : []));
  const edge = { x: t, mode: "lines", hoverinfo: "skip", showlegend: false };
  return plot("protection-plot", [
    { ...edge, y: t.map(() => 1), line: { color: "#1f2933", width: 1 } },
    { ...edge, y: R.map((value) => Math.max(value ?? 1, 1)), line: { width: 0 }, fill: "tonexty", fillcolor: "rgba(213,94,0,0.2)" },
    { x: t, y: R, name: "R", mode: "lines", line: { color: "#0072b2", width: 1.7 }, hovertemplate: "R = %{y:.3g} at %{x}<extra></extra>" },
    campaignMarks(campaigns),
  ], t, unit, "R");
}

function table({ header, rows }) {
  const breakable = (name) => name.split(/(?<=_)/).flatMap((piece) => [piece, make("wbr")]);
  const row = ([name, ...cells], tag) => make("tr", {}, make("th", {}, ...breakable(name)), ...cells.map((cell) => make(tag, {}, cell)));
  return make("div", { className: "scrolls" }, make("table", {}, make("thead", {}, row(header, "th")), make("tbody", {}, ...rows.map((cells) => row(cells, "td")))));
}

// One outcome at a time: the one that is chosen, if the model still has it.
export function showScenarios(burden, { unit }) {
  const [names, kept] = [Object.keys(burden.rates), $("outcome").value];
  $("outcome").replaceChildren(...names.map((name) => new Option(name)));
  $("outcome").value = names.includes(kept) ? kept : names[0];
  $("outcome").hidden = names.length < 2;
  const outcome = $("outcome").value;
  const changes = Object.entries(burden.scenarios).map(([name, text]) => make("p", {}, make("b", {}, name), `: ${text}`));
  const places = burden.places && outcome === names[0] ? [table(burden.places)] : [];
  $("scenarios-tables").replaceChildren(...paragraphs([burden.lead]), table(burden.tables[names.indexOf(outcome)]), make("div", { className: "notes" }, ...changes));
  $("places").replaceChildren(...places);
  $("scenarios-notes").replaceChildren(...paragraphs(burden.notes), ...paragraphs(burden.warnings, "warning"));
  const traces = Object.entries(burden.rates[outcome]).map(([name, y]) => ({
    x: burden.t, y: [...y, y.at(-1)], name: plain(name), mode: "lines", hovertemplate: "%{y:,.3r} from %{x}",
    line: { shape: "hv", color: burden.colours[name], width: 1.7 },
  }));
  return plot("scenarios-plot", [...traces, campaignMarks(burden.campaigns)], burden.t, unit, `${outcome} ${burden.per}`);
}
