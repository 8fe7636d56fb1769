// Keeps a page current by fetching it again and patching what differs. Needs figures.js.
"use strict";

const PAUSE = 1500; // milliseconds between fetches
const PATIENCE = 30000;
const UNITS = [["day", 86400], ["hour", 3600], ["minute", 60], ["second", 1]];
const relative = new Intl.RelativeTimeFormat("en", { style: "narrow" });

let shown = null; // the ETag of what is on the page
let clockLead = 0; // of the server over this device, in milliseconds
let token = null; // the write token, from when it is entered until the page is left
let isPredicting = false;
let wake = () => {};

// Without the credentials that the page's own address may hold, which fetch refuses.
const address = (path) => new URL(path, location.origin + location.pathname).href;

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
  const response = await fetch(address(location.search), { signal: AbortSignal.timeout(PATIENCE) });
  if (!response.headers.get("Content-Type")?.startsWith("text/html") || response.status >= 500) {
    throw new Error(`the service answered ${response.status}`);
  }
  clockLead = Date.parse(response.headers.get("Date")) - Date.now() || 0;
  const text = await response.text();
  const tag = response.headers.get("ETag");
  if (tag && tag === shown) return;
  const page = new DOMParser().parseFromString(text, "text/html");
  enableButtons(page, "[data-image], [data-post]");
  patch(document.querySelector("main"), page.querySelector("main"));
  document.title = page.title;
  shown = tag;
  showAges();
  showAddresses();
  restoreControls();
  await drawFigures();
}

// Predictions can take long for a large network. One is asked for at a time, and only if the
// estimates or the chosen sender differ from those shown.
async function showNextEvents() {
  const [source, target] = ["next-source", "next-events"].map((id) => document.getElementById(id));
  if (!source || isPredicting) return;
  const sender = new URLSearchParams(location.search).get("sender") ?? "";
  const wanted = `${source.dataset.version} ${sender}`;
  if (target.dataset.shown === wanted) return;
  isPredicting = true;
  try {
    const response = await fetch(address(`${source.dataset.path}?${new URLSearchParams({ sender })}`));
    if (!response.ok) throw new Error(`the service answered ${response.status}`);
    target.innerHTML = await response.text();
    target.dataset.shown = wanted;
  } catch (error) {
    target.textContent = `No prediction for now: ${error.message}.`;
  }
  isPredicting = false;
}

const sleep = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));
const nextWaking = () =>
  new Promise((resolve) => {
    wake = resolve;
  });

async function stayCurrent() {
  for (;;) {
    const started = performance.now();
    const woken = nextWaking();
    if (!document.hidden) await refresh().then(() => showLive(true), () => showLive(false));
    if (!document.hidden) showNextEvents();
    showAges();
    // A slow device or a busy service gets rest in proportion.
    const pause = Math.min(Math.max(PAUSE, 3 * (performance.now() - started)), PATIENCE);
    await Promise.race([woken, sleep(pause)]);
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

// Behind a proxy, only the browser knows the address at which the service is reached.
function showAddresses() {
  for (const element of document.querySelectorAll("[data-address]")) {
    element.textContent = address(element.dataset.address).replace(/\/$/, "");
  }
}

// The address holds the state of the controls, so that a view can be bookmarked.
function restoreControls() {
  const query = new URLSearchParams(location.search);
  for (const input of document.querySelectorAll("main input[name]")) {
    if (query.get(input.name) === input.value) input.checked = true;
    if (input.type === "search") input.defaultValue = query.get(input.name) ?? "";
  }
}

function rememberControl({ target }) {
  if (!target.name || target.form) return; // a form's fields are sent, not bookmarked
  const query = new URLSearchParams(location.search);
  const isOff = target.type === "checkbox" ? !target.checked : !target.value;
  if (isOff) query.delete(target.name);
  else query.set(target.name, target.value);
  if (target.type === "search") query.delete("page");
  history.replaceState(null, "", `?${query}`);
  wake();
}

function isChanged(control) {
  if (control.type === "radio") return control.checked && !control.defaultChecked;
  if (control.type === "checkbox") return control.checked !== control.defaultChecked;
  if (!control.options) return control.value !== control.defaultValue;
  const preset = [...control.options].findIndex((option) => option.defaultSelected);
  return control.selectedIndex !== Math.max(preset, 0);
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

// A browser's own sign-in only ever reads, so writing may need the token.
// Gives null if the visitor cancels, and throws the service's words if it refuses.
async function post(path, body) {
  const send = () => {
    const headers = token ? { Authorization: `Bearer ${token}` } : {};
    return fetch(address(path), { method: "POST", headers, body });
  };
  const lacksToken = (response) => [401, 403].includes(response.status);
  let response = await send();
  if (lacksToken(response)) {
    token = await askForToken();
    if (!token) return null;
    response = await send();
  }
  if (lacksToken(response)) token = null;
  if (response.ok) return response;
  const problem = await response.json().catch(() => ({})); // a proxy answers in HTML
  throw new Error(problem.detail ?? `The service answered ${response.status}.`);
}

async function press(button) {
  const refused = document.getElementById("refused");
  refused.hidden = true;
  try {
    await post(button.dataset.post);
    wake();
  } catch (error) {
    refused.textContent = `${button.dataset.failure}: ${error.message}`;
    refused.hidden = false;
  }
}

document.addEventListener("click", ({ target }) => {
  if (target.dataset?.post && target.getAttribute("aria-disabled") !== "true") press(target);
});
document.addEventListener("input", (event) => {
  if (event.target.type === "search") rememberControl(event);
});
document.addEventListener("change", rememberControl);
document.addEventListener("visibilitychange", () => wake());
Promise.race([nextWaking(), sleep(PAUSE)]).then(stayCurrent);
// Controls may have been used while the scripts were still loading.
for (const target of document.querySelectorAll("main input[name], main select[name]")) {
  if (isChanged(target)) rememberControl({ target });
}
restoreControls();
enableButtons(document, "[data-post]");
showAges();
showAddresses();
showNextEvents();
