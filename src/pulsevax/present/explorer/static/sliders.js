// A slider and a number box for each value. A span is {name, lo, hi, log}.
import { $, make } from "./page.js";

const NOTCHES = 200;
const GROUPS = { controls: "Controls", parameters: "Parameters", states: "At the start" };
let rows = new Map();

export function shareOf({ lo, hi, log }, value) {
  return log ? Math.log(value / lo) / Math.log(hi / lo) : (value - lo) / (hi - lo);
}

// Rounded to about a thousandth of the span, so that a chosen value reads as one that a person would type.
export function valueAt({ lo, hi, log }, share) {
  if (share <= 0 || share >= 1) return share <= 0 ? lo : hi;
  const exact = log ? lo * (hi / lo) ** share : lo + share * (hi - lo);
  const digits = 3 + Math.max(0, Math.ceil(Math.log10(Math.abs(exact) / (hi - lo))));
  return Math.min(hi, Math.max(lo, Number(exact.toPrecision(Math.min(digits, 17)))));
}

export function buildSliders(outline, choose) {
  rows = new Map();
  const parts = [];
  for (const [group, heading] of Object.entries(GROUPS)) {
    const own = outline.sliders.filter((slider) => slider.group === group);
    if (own.length) parts.push(make("h3", {}, heading), ...own.map((slider) => build(slider, choose)));
  }
  if (outline.left_out) parts.push(make("p", { className: "notes" }, `${outline.left_out} more can be changed in the text.`));
  $("sliders").replaceChildren(...parts);
}

function build(slider, choose) {
  const { name, description } = slider;
  const box = make("input", { type: "number", step: "any", id: `value-${rows.size}` });
  const range = make("input", { type: "range", min: 0, max: NOTCHES, ariaLabel: name });
  const date = make("small");
  const label = make("label", { htmlFor: box.id }, name, make("small", {}, description), date);
  const row = make("div", { className: "slider" }, label, box, range);
  row.dataset.name = name;
  range.oninput = () => choose([[name, valueAt(slider, range.valueAsNumber / NOTCHES)]]);
  // An emptied box goes back to the value in the text.
  box.onchange = () => choose([[name, Number.isFinite(box.valueAsNumber) ? box.valueAsNumber : null]]);
  box.oninput = () => (box.dataset.typing = "yes");
  box.addEventListener("change", () => delete box.dataset.typing, { capture: true });
  box.onblur = () => delete box.dataset.typing;
  rows.set(name, { slider, row, box, range, date });
  return row;
}

// Under a value that says when a pulse fires, the date that it stands for.
export function showDates(dates) {
  const known = new Map(Object.entries(dates));
  for (const [name, { date }] of rows) date.textContent = known.get(name) ?? "";
}

export function showValues(values, chosen) {
  for (const [name, { slider, row, box, range }] of rows) {
    const value = chosen.get(name) ?? Number(values.get(name).toPrecision(8));
    if (box.valueAsNumber !== value && !box.dataset.typing) box.value = value;
    range.value = NOTCHES * (shareOf(slider, value) || 0);
    range.ariaValueText = String(value);
    row.classList.toggle("moved", chosen.has(name));
  }
  $("reset").disabled = !chosen.size;
}
