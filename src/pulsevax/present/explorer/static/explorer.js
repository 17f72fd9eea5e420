// What is asked of the server, and when. Every change raises `version`, and only an answer to the present version is
// ever shown as final: the quick threshold and the run come first, then the full verdict, then the scenarios,
// then the map. A model with a calendar of campaigns has no threshold and no map, and shows R through time instead.
import { showError, showText } from "./editor.js";
import { $, ask, make, paragraphs, save, setState, wholeDates } from "./page.js";
import { drawProtection, showScenarios } from "./planning.js";
import { clickedPoint, drawMap, drawRun, followWidth, placeDot, savePlot } from "./plots.js";
import { buildSliders, showDates, showValues } from "./sliders.js";

const TYPING = 350; // ms without a key before the text is read
const RESTING = 180; // ms without a change before the slow work starts
const PATIENCE = 400; // ms that a change waits for the answer before it, which keeps a drag from flooding the server

let name = "model";
let text = null; // what `outline` was made from
let outline = null;
let chosen = new Map(); // values that override the text
let values = new Map(); // all of them, as last worked out
let ownUntil = false;
let version = 0;
let slowVersion = 0;
let run = null;
let verdictFor = null; // the request that the full verdict on show answers
let burden = null; // {key, answer} of the scenarios on show
let map = null; // {key, spans} of the map on show
let mapAsked = null; // {key, answer} of the map on its way
let flying = null;
let timer = null;

const request = () => ({ text, values: Object.fromEntries(chosen) });
const until = () => ($("until").type === "date" ? $("until").value : $("until").valueAsNumber);
const runRequest = () => ({ ...request(), until: until() });
const verdictRequest = () => (outline?.calendar ? runRequest() : request());
const valueOf = (key) => chosen.get(key) ?? values.get(key);
const textIsRead = () => text === $("text").value;

function choose(changes) {
  for (const [key, value] of changes) value === null ? chosen.delete(key) : chosen.set(key, value);
  showValues(values, chosen);
  changed();
}

function changed(delay = 0) {
  version += 1;
  clearTimeout(timer);
  setState("run", "waiting");
  if (!textIsRead() || verdictFor !== JSON.stringify(verdictRequest())) {
    verdictFor = null;
    setState("verdict", "waiting");
    setState("advice", "waiting");
    setState("protection", "waiting");
  }
  if (!textIsRead() || burden?.key !== JSON.stringify(runRequest())) {
    burden = null;
    setState("scenarios", "waiting");
    $("averted").classList.add("stale");
  }
  if (textIsRead() && map && map.key === mapRequest()?.key) placeDot(map.spans, planPoint());
  else forgetMap();
  if (!textIsRead()) timer = setTimeout(readText, delay);
  else if (flying) timer = setTimeout(quick, Math.max(0, flying.since + PATIENCE - performance.now()));
  else quick();
}

function forgetMap() {
  map = null;
  setState("map", "waiting");
}

function failAll(error) {
  showError(error);
  const why = error.place ? "Mend the model or its values to see this." : error.message;
  failVerdict({ message: why });
  fail("run", why);
  fail("map", why);
  failScenarios(why);
  map = null;
}

function fail(panel, message) {
  setState(panel, "failed");
  $(`${panel}-notes`).replaceChildren(...paragraphs([message]));
}

function failScenarios(message) {
  burden = null;
  $("averted").textContent = "";
  fail("scenarios", message);
}

function failVerdict({ message }) {
  verdictFor = null;
  showVerdict({ headline: "There is no verdict.", meaning: [message] }, "failed", "Not available");
  setState("advice", "failed");
  fail("protection", "There is nothing to draw without a verdict.");
  $("advice-body").replaceChildren(...paragraphs(["There is no advice without a verdict."]));
}

function showVerdict({ headline, tone = "", R0 = "–", meaning = [] }, state, status) {
  $("headline").replaceChildren(...wholeDates(headline));
  $("meaning").replaceChildren(...wholeDates(meaning.join(" ")));
  $("R0").textContent = (state === "provisional" ? "≈" : "") + R0;
  $("verdict").dataset.tone = tone;
  setState("verdict", state, status);
}

async function readText() {
  const [asked, typed] = [version, $("text").value];
  const answer = await ask("outline", { text: typed });
  if (asked !== version) return;
  if (answer.error) return failAll(answer.error);
  // A value that was edited in the text, or has left it, is no longer its slider's to set.
  const written = new Map(answer.sliders.map((slider) => [slider.name, slider.value]));
  for (const old of outline?.sliders ?? []) if (written.get(old.name) !== old.value) chosen.delete(old.name);
  if (outline) for (const key of chosen.keys()) if (!written.has(key)) chosen.delete(key);
  const parameters = answer.sliders.filter((slider) => slider.group !== "states").map((slider) => slider.name);
  const axes = [$("x").value, $("y").value];
  const kept = String(outline?.axes) === String(answer.axes) && axes.every((axis) => parameters.includes(axis));
  ["x", "y"].forEach((id, k) => {
    $(id).replaceChildren(...parameters.map((parameter) => new Option(parameter)));
    $(id).value = (kept ? axes : answer.axes)[k] ?? "";
  });
  [text, outline, values] = [typed, answer, written];
  document.title = $("title").textContent = outline.title || name;
  arrange();
  buildSliders(outline, choose);
  choose([]);
}

// Show the panels that this kind of model has, and take the end of the run as a date if it can be one.
function arrange() {
  document.body.classList.toggle("calendar", outline.calendar);
  for (const id of ["map", "save-map", "figure"]) $(id).hidden = outline.calendar;
  for (const id of ["protection", "averted"]) $(id).hidden = !outline.calendar;
  $("scenarios").hidden = !outline.scenarios;
  // The advice follows the verdict at once where there is no map to choose a plan from.
  $(outline.calendar ? "verdict" : "map").after($("advice"));
  $(outline.calendar ? "protection" : "advice")[outline.calendar ? "before" : "after"]($("scenarios"));
  const type = outline.until_date ? "date" : "number";
  if ($("until").type !== type) [ownUntil, $("until").type] = [false, type];
  if (!ownUntil) $("until").value = outline.until_date || outline.until;
  $("unit").textContent = outline.until_date || outline.unit === "time units" ? "" : outline.unit;
}

async function quick() {
  clearTimeout(timer);
  const flight = (flying = { since: performance.now() });
  const [asked, body] = [version, runRequest()];
  const answer = await ask("quick", body);
  if (flying !== flight) return;
  flying = null;
  if (body.text !== text || !textIsRead()) return;
  if (asked !== version) {
    // In the middle of a drag: show the motion, still marked as out of date, and catch up.
    quick();
    if (answer.threshold?.headline && !verdictFor) showVerdict(answer.threshold, "waiting");
    if (answer.run?.t) drawRun(answer.run, outline, $("log").checked);
    return;
  }
  if (answer.error) return failAll(answer.error);
  if (!$("error").hidden) showError(null);
  values = new Map(Object.entries(answer.values));
  showValues(values, chosen);
  showDates(answer.dates);
  if (!verdictFor && answer.threshold.headline) showVerdict(answer.threshold, "provisional", "Provisional: still being checked…");
  run = answer.run;
  if (run.error) fail("run", run.error.message);
  else {
    setState("run", "final");
    $("run-notes").replaceChildren(...paragraphs(run.warnings, "warning"));
    drawRun(run, outline, $("log").checked);
  }
  timer = setTimeout(slow, RESTING);
}

async function slow() {
  const [asked, turn, body] = [version, ++slowVersion, verdictRequest()];
  const current = () => asked === version && turn === slowVersion;
  if (!verdictFor) {
    // The verdict would displace a map that is still wanted, so it gives that a moment to arrive.
    if (mapAsked && mapAsked.key === mapRequest()?.key) await Promise.race([mapAsked.answer, new Promise((done) => setTimeout(done, 1500))]);
    if (!current()) return;
    const answer = await ask("verdict", body);
    if (!current()) return;
    if (answer.error) failVerdict(answer.error);
    else {
      verdictFor = JSON.stringify(body);
      showVerdict(answer, "final", "Verdict");
      const steps = answer.steps.map(({ control, text, enough }) => make("p", { className: enough ? "step enough" : "step" }, make("b", {}, control), text));
      $("advice-body").replaceChildren(...paragraphs([answer.advice]), ...steps, ...paragraphs(answer.warnings, "warning"));
      if (answer.warnings.length) $("verdict-status").textContent = "Verdict: see the warnings below";
      setState("advice", "final");
      if (answer.protection) {
        setState("protection", "final");
        drawProtection(answer.protection, outline);
      }
    }
  }
  if (outline.scenarios && !burden) {
    const answer = await ask("scenarios", runRequest());
    if (!current()) return;
    if (answer.error) failScenarios(answer.error.message);
    else {
      burden = { key: JSON.stringify(runRequest()), answer };
      $("averted").replaceChildren(...wholeDates(answer.averted?.sentence ?? ""));
      $("averted").classList.remove("stale");
      setState("scenarios", "final");
      showScenarios(answer, outline);
    }
  }
  if (outline.calendar) return setState("map", "failed");
  const wanted = mapRequest();
  if (!wanted) return fail("map", "A map needs two different parameters.");
  if (map?.key === wanted.key) return;
  if (mapAsked?.key !== wanted.key || mapAsked.failed) mapAsked = { key: wanted.key, answer: ask("map", wanted.body) };
  const pending = mapAsked;
  const answer = await pending.answer;
  if (answer.error) pending.failed = true;
  if (!current()) return;
  if (answer.error?.code === "superseded" && !pending.retried) {
    mapAsked = { key: wanted.key, answer: ask("map", wanted.body), retried: true };
    return slow();
  }
  if (answer.error) return fail("map", answer.error.message);
  map = wanted;
  setState("map", "final");
  const legend = "Green: R0 is below 1, so a small outbreak dies out. Click to choose a plan.";
  $("map-notes").replaceChildren(...paragraphs([legend, ...answer.notes]));
  drawMap(answer, map.spans, outline.palette);
  placeDot(map.spans, planPoint());
}

// The map does not depend on the values of its own two parameters, so moving those costs nothing.
function mapRequest() {
  const spans = ["x", "y"].map((id) => outline.sliders.find((slider) => slider.name === $(id).value));
  if (!spans[0] || !spans[1] || spans[0] === spans[1]) return null;
  const others = [...chosen].filter(([key]) => spans.every((span) => span.name !== key));
  const key = JSON.stringify([text, others, spans]);
  return { key, spans, body: { ...request(), x: spans[0], y: spans[1] } };
}

const planPoint = () => map.spans.map((span) => valueOf(span.name));

async function download(job, extension) {
  const answer = await ask(job, { ...runRequest(), text: $("text").value });
  $("download-error").hidden = !answer.error;
  $("download-error").textContent = answer.error ? `Nothing was downloaded. ${answer.error.message}` : "";
  if (answer.error) return;
  const address = URL.createObjectURL(new Blob([answer.content], { type: "application/octet-stream" }));
  save(`${name}.${extension}`, address);
  setTimeout(() => URL.revokeObjectURL(address), 60_000);
}

$("text").oninput = () => {
  showError(null);
  changed(TYPING);
};
$("until").onchange = () => {
  ownUntil = $("until").value !== "";
  if (!ownUntil && outline) $("until").value = outline.until_date || outline.until;
  changed();
};
$("log").onchange = () => run?.t && drawRun(run, outline, $("log").checked);
$("outcome").onchange = () => burden && showScenarios(burden.answer, outline);
$("x").onchange = $("y").onchange = () => changed();
$("reset").onclick = () => choose([...chosen.keys()].map((key) => [key, null]));
$("show-text").onclick = () => showText(true);
$("show-sliders").onclick = () => showText(false);
$("map-plot").addEventListener("click", (event) => {
  const point = map && clickedPoint(event, map.spans);
  if (point) choose(point);
}, { capture: true });
$("save-model").onclick = () => download("model", "epi");
$("save-data").onclick = () => download("data", "csv");
$("save-run").onclick = () => savePlot("run-plot", `${name}.png`);
$("save-map").onclick = () => savePlot("map-plot", `${name}-map.png`, planPoint());
["run-plot", "map-plot", "protection-plot", "scenarios-plot"].forEach(followWidth);

const start = await ask("start");
if (start.error) failAll(start.error);
else {
  [name, chosen] = [start.name, new Map(Object.entries(start.values))];
  $("title").textContent = name;
  $("text").value = start.text;
  showError(null);
  changed();
}
