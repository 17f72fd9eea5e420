// Building the page. Text only ever goes in as text nodes, never as markup.

export const $ = (id) => document.getElementById(id);

export function make(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

// The pieces of a text, with its dates marked so that no line breaks inside one.
export const wholeDates = (text) => text.split(/(\d{4}-\d\d-\d\d)/).map((piece, k) => (k % 2 ? make("time", {}, piece) : piece));

export const paragraphs = (texts, className = "") => texts.map((text) => make("p", { className }, ...wholeDates(text)));

// A panel is waiting (what it shows is out of date), provisional, final or failed.
export function setState(panel, state, status = state === "waiting" ? "Working…" : "") {
  if ($(panel).hidden) state = "failed"; // nothing is awaited for a panel that this model does not have
  $(panel).dataset.state = state;
  $(`${panel}-status`).textContent = status;
  const download = $(`save-${panel}`);
  if (download) download.disabled = state !== "final";
}

export async function ask(job, body) {
  try {
    const options = body && { method: "POST", headers: { "content-type": "application/json" }, body: JSON.stringify(body) };
    return await (await fetch(`/api/${job}`, options)).json();
  } catch {
    return { error: { code: "no-server", message: "The explorer has stopped. Copy any text that you need, and start it again." } };
  }
}

export function save(name, href) {
  make("a", { href, download: name }).click();
}
