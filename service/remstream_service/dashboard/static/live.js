// Keeps a page current by fetching it again and patching what differs. Needs figures.js.
"use strict";

const PAUSE = 1500; // milliseconds between fetches
const PATIENCE = 30000;
const UNITS = [["day", 86400], ["hour", 3600], ["minute", 60], ["second", 1]];
const relative = new Intl.RelativeTimeFormat("en", { style: "narrow" });

let shown = null; // the ETag of what is on the page
let clockLead = 0; // of the server over this device, in milliseconds
let wake = () => {};

// Patching, unlike replacing, keeps focus, scroll positions and charts.
function patch(old, fresh) {
  if (old.nodeType !== Node.ELEMENT_NODE) {
    if (old.nodeValue !== fresh.nodeValue) old.nodeValue = fresh.nodeValue;
    return;
  }
  if (old.hasAttribute("data-keep")) return;
  for (const name of old.getAttributeNames()) {
    if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  const unmatched = Map.groupBy([...old.childNodes].filter(matters), kind);
  const pairs = [...fresh.childNodes]
    .filter(matters)
    .map((child) => [unmatched.get(kind(child))?.shift(), child]);
  for (const stale of [...unmatched.values()].flat()) stale.remove();
  let previous = null;
  for (const [match, child] of pairs) {
    if (match) patch(match, child);
    else if (previous) previous.after(child);
    else old.prepend(child);
    previous = match ?? child;
  }
}

const matters = (node) => node.nodeType === Node.ELEMENT_NODE || node.nodeValue.trim();
const kind = (node) => `${node.nodeName}#${node.id ?? ""}`;

async function refresh() {
  const address = location.origin + location.pathname + location.search; // without credentials
  const response = await fetch(address, { signal: AbortSignal.timeout(PATIENCE) });
  if (!response.headers.get("Content-Type")?.startsWith("text/html") || response.status >= 500) {
    throw new Error(`the service answered ${response.status}`);
  }
  clockLead = Date.parse(response.headers.get("Date")) - Date.now() || 0;
  const text = await response.text();
  const tag = response.headers.get("ETag");
  if (tag && tag === shown) return;
  const page = new DOMParser().parseFromString(text, "text/html");
  patch(document.querySelector("main"), page.querySelector("main"));
  document.title = page.title;
  shown = tag;
  showAges();
  restoreControls();
  await drawFigures();
}

async function stayCurrent() {
  for (;;) {
    const started = performance.now();
    const woken = new Promise((resolve) => (wake = resolve));
    if (!document.hidden) await refresh().then(() => showLive(true), () => showLive(false));
    showAges();
    // A slow device or a busy service gets rest in proportion.
    const pause = Math.min(Math.max(PAUSE, 3 * (performance.now() - started)), PATIENCE);
    await Promise.race([woken, new Promise((resolve) => setTimeout(resolve, pause))]);
  }
}

function showLive(live) {
  const badge = document.getElementById("connection");
  const text = live ? "Live" : "Not updating; retrying";
  if (badge.textContent !== text) badge.textContent = text;
  badge.className = `badge ${live ? "good" : "bad"}`;
}

function showAges() {
  for (const time of document.querySelectorAll("time")) {
    const age = (Date.now() + clockLead - Date.parse(time.dateTime)) / 1000;
    const [unit, seconds] = UNITS.find(([, seconds]) => age >= seconds) ?? [];
    time.textContent = age < 5 ? "just now" : relative.format(-Math.floor(age / seconds), unit);
  }
}

// The address holds the state of the controls, so that a view can be bookmarked.
function restoreControls() {
  const query = new URLSearchParams(location.search);
  for (const input of document.querySelectorAll("main input[name]")) {
    if (query.get(input.name) === input.value) input.checked = true;
  }
}

function rememberControl({ target }) {
  if (!target.name) return;
  const query = new URLSearchParams(location.search);
  if (target.checked === false) query.delete(target.name);
  else query.set(target.name, target.value);
  history.replaceState(null, "", `?${query}`);
  wake();
}

function askForToken() {
  const dialog = document.getElementById("token");
  const input = dialog.querySelector("input");
  dialog.returnValue = input.value = "";
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => resolve(dialog.returnValue && input.value.trim());
  });
}

async function startRefit(path) {
  const post = (headers) => fetch(location.origin + path, { method: "POST", headers });
  let response = await post({});
  // A browser's own sign-in only ever reads.
  if ([401, 403].includes(response.status)) {
    const token = await askForToken();
    if (!token) return;
    response = await post({ Authorization: `Bearer ${token}` });
  }
  if (!response.ok) throw new Error((await response.json()).detail);
  wake();
}

document.addEventListener("click", ({ target }) => {
  if (target.id !== "refit" || target.getAttribute("aria-disabled") === "true") return;
  const refused = document.getElementById("refit-refused");
  refused.hidden = true;
  startRefit(target.dataset.post).catch((error) => {
    refused.textContent = `The refit did not start: ${error.message}`;
    refused.hidden = false;
  });
});
document.addEventListener("change", rememberControl);
document.addEventListener("visibilitychange", () => wake());
restoreControls();
// A choice may have been made while the scripts were still loading.
for (const target of document.querySelectorAll("select")) {
  if (!target.selectedOptions[0].defaultSelected) rememberControl({ target });
}
showAges();
setTimeout(stayCurrent, PAUSE);
