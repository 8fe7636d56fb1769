// The form that turns a file into a stream. Needs live.js.
"use strict";

const byId = (id) => document.getElementById(id);
const MODEL_FIELDS = ["formula", "end_formula", "name", "pooling", "ordinal"];
let latestPreview = 0; // answers may arrive out of order

// The body is the file of actors and then that of events; the query says where the first ends.
function sendFiles(path, withModel) {
  const [events, actors] = ["events-file", "actors-file"].map((id) => byId(id).files[0]);
  const fields = [...new FormData(byId("upload"))].filter(
    ([name, value]) => value && (withModel || !MODEL_FIELDS.includes(name)),
  );
  const query = new URLSearchParams([...fields, ["actors_bytes", actors?.size ?? 0]]);
  return post(`${path}?${query}`, new Blob([actors ?? "", events]));
}

function complain(id, error) {
  byId(id).textContent = error?.message ?? "";
  byId(id).hidden = !error;
}

async function showPreview() {
  const form = byId("upload");
  const [file] = byId("events-file").files;
  if (!file) return;
  const turn = ++latestPreview;
  complain("unread", null);
  byId("preview").replaceChildren();
  byId("busy").hidden = false;
  try {
    const html = await (await sendFiles(form.dataset.preview, false))?.text();
    if (turn !== latestPreview) return;
    if (!html) throw new Error("Reading a file needs the write token. Choose the file again.");
    byId("preview").innerHTML = html;
    form.elements.name.value = file.name.replace(/(.)\..*$/, "$1");
    form.elements.formula.value = formulaOf(tickedTerms());
  } catch (error) {
    if (turn !== latestPreview) return;
    complain("unread", error);
    byId("reading").open = true;
  }
  byId("busy").hidden = true;
}

const formulaOf = (terms) => `~ ${terms.join(" + ") || "1"}`;
const tickedTerms = () =>
  [...document.querySelectorAll("[data-term]:checked")].map((box) => box.dataset.term);

// Adds or removes one term, and leaves whatever was written by hand.
function tick(box) {
  const { formula } = byId("upload").elements;
  const written = formula.value.replace(/^\s*~\s*(1\s*$)?/, "").trim();
  const others = ` + ${written} + `.replace(` + ${box.dataset.term} + `, " + ").slice(3, -3);
  formula.value = formulaOf([others, box.checked && box.dataset.term].filter(Boolean));
}

async function startFit() {
  const form = byId("upload");
  complain("unfit", null);
  byId("fit").disabled = true;
  try {
    const created = await (await sendFiles(form.dataset.create, true))?.json();
    if (created) location.assign(`${form.dataset.root}/${encodeURIComponent(created.name)}`);
  } catch (error) {
    complain("unfit", error);
  }
  byId("fit").disabled = false;
}

function fileChosen(input) {
  const [file] = input.files;
  const heading = input.parentElement.querySelector("b");
  heading.dataset.prompt ??= heading.textContent;
  heading.textContent = file?.name ?? heading.dataset.prompt;
  showPreview();
}

document.addEventListener("change", ({ target }) => {
  if (!target.closest("#upload")) return;
  if (target.type === "file") fileChosen(target);
  else if (target.closest("#reading")) showPreview();
  else if (target.dataset.term) tick(target);
});
// Choosing the same file again, once it has been mended, must count as a change.
document.addEventListener("click", ({ target }) => {
  if (target.type === "file" && !byId("unread").hidden) target.value = "";
});
document.addEventListener("submit", (event) => {
  if (event.target.id !== "upload") return;
  event.preventDefault();
  if (byId("fit") && !document.activeElement.closest("#reading")) startFit();
});
// Files may have been chosen while the scripts were still loading.
for (const input of document.querySelectorAll("#upload input[type=file]")) {
  if (input.files.length) fileChosen(input);
}
// A file that misses the boxes counts as the events, rather than replacing the page.
for (const type of ["dragover", "drop"]) {
  document.addEventListener(type, (event) => {
    if (!byId("upload") || !event.dataTransfer.types.includes("Files")) return;
    event.preventDefault();
    if (type !== "drop") return;
    const input = event.target.type === "file" ? event.target : byId("events-file");
    input.files = event.dataTransfer.files;
    fileChosen(input);
  });
}
