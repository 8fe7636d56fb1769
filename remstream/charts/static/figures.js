// Draws the figures that Python put into the page, fitted to its width, theme and controls.
"use strict";

const CONFIG = { displayModeBar: false, showTips: false };
const IMAGE_WIDTH = 1280;
const IMAGE_TITLE = 40; // pixels above the chart
const LEGEND_ENTRY = { width: 125, height: 29 };
const drawnFrom = new WeakMap();
let drawing = Promise.resolve();

function chosen() {
  const checked = (name) => document.querySelector(`input[name=${name}]:checked`)?.value;
  return { x: checked("x") ?? "batch", own: Boolean(checked("own")) };
}

function axisOf(letter, panel) {
  return `${letter}axis${panel ? panel + 1 : ""}`;
}

// Figures arrive by batch number, with a table of every batch's other positions.
function setHorizontal({ data, layout }, x) {
  const axes = layout.meta.x;
  const positions = new Map(axes.batch.values.map((batch, i) => [batch, axes[x].values[i]]));
  for (const trace of data) trace.x = trace.x.map((batch) => positions.get(batch));
  for (let panel = 0; panel < layout.meta.panels.count; panel++) {
    layout[axisOf("x", panel)] = { ...layout[axisOf("x", panel)], tickvals: null, ...axes[x].axis };
  }
  layout.annotations.find((note) => note.name === "x title").text = axes[x].title;
}

function showOwn({ data, layout }) {
  const { name, ranges } = layout.meta.own;
  for (const trace of data) if (trace.name === name) trace.visible = true;
  for (const [panel, range] of ranges.entries()) layout[axisOf("y", panel)].range = range;
}

// As many columns as fit, then as few as fill the same number of rows.
function reflow({ data, layout }, width) {
  const panels = layout.meta.panels;
  const rows = Math.ceil(panels.count / Math.max(1, Math.floor(width / panels.width)));
  const columns = Math.ceil(panels.count / rows);
  const xgap = ((layout.margin.l + layout.margin.r) * columns) / width;
  layout.height += (rows - layout.grid.rows) * (panels.height + panels.gap);
  Object.assign(layout.grid, { rows, columns, xgap });
  const entries = data.filter((trace) => trace.showlegend && trace.visible !== false).length;
  const legendRows = Math.ceil(entries / Math.max(1, Math.floor(width / LEGEND_ENTRY.width)));
  makeRoomAbove(layout, Math.max(0, legendRows - 1) * LEGEND_ENTRY.height);
}

function makeRoomAbove(layout, pixels) {
  layout.margin.t += pixels;
  layout.height += pixels;
}

function figureOf(chart, width) {
  const figure = JSON.parse(chart.querySelector("script").textContent);
  const { meta } = figure.layout;
  const { x, own } = chosen();
  if (meta?.x && x !== "batch") setHorizontal(figure, x);
  if (meta?.own && own) showOwn(figure);
  if (meta?.panels) reflow(figure, width);
  figure.layout.width = width;
  return figure;
}

function stretch(layout, height) {
  layout.height = height;
  const gap = layout.meta?.panels.gap;
  const inner = height - layout.margin.t - layout.margin.b;
  if (gap) layout.grid.ygap = (gap * layout.grid.rows) / (inner + gap);
}

async function draw(canvas, figure) {
  const { layout } = figure;
  stretch(layout, canvas.clientHeight);
  layout.font.color = getComputedStyle(canvas).color;
  layout.paper_bgcolor = "rgba(0,0,0,0)";
  layout.uirevision = layout.meta?.x ? JSON.stringify(chosen()) : 1; // a zoom outlasts new batches
  if (matchMedia("(pointer: coarse)").matches) layout.dragmode = false; // so that swipes scroll
  const source = JSON.stringify(figure);
  if (drawnFrom.get(canvas) === source) return;
  drawnFrom.set(canvas, source);
  await Plotly.react(canvas, figure.data, layout, CONFIG);
  await new Promise((resolve) => setTimeout(resolve)); // lets the browser paint and take input
}

// All charts claim their height first: the page then stays still, and neighbours can match.
async function drawAll() {
  const claimed = [...document.querySelectorAll(".chart")].map((chart) => {
    const canvas = chart.querySelector(".canvas");
    const figure = figureOf(chart, canvas.clientWidth);
    canvas.style.minHeight = `${figure.layout.height}px`;
    return [canvas, figure];
  });
  for (const [canvas, figure] of claimed) await draw(canvas, figure);
}

// One at a time, or an older round could finish last.
function drawFigures() {
  drawing = drawing.then(drawAll, drawAll);
  return drawing;
}

// Images are dark on white, titled and of a slide's width, whatever the page looks like.
function download(chart, format) {
  const figure = figureOf(chart, chart.closest(".pair:not(.stacked)") ? IMAGE_WIDTH * 0.625 : IMAGE_WIDTH);
  const { layout } = figure;
  makeRoomAbove(layout, IMAGE_TITLE);
  layout.title = { text: chart.dataset.title, x: 0.01, y: 1, yanchor: "top", pad: { t: 14 } };
  layout.legend.y = 1 - IMAGE_TITLE / layout.height;
  const size = { width: layout.width, height: layout.height, scale: format === "png" ? 2 : 1 };
  return Plotly.downloadImage(figure, { format, filename: chart.dataset.file, ...size });
}

// Buttons arrive disabled, since a press before the scripts have loaded would be lost.
function enableButtons(page, selector) {
  for (const button of page.querySelectorAll(selector)) button.disabled = false;
}

enableButtons(document, "[data-image]");
document.addEventListener("click", ({ target }) => {
  if (target.dataset?.image) download(target.closest(".chart"), target.dataset.image);
});
document.addEventListener("change", drawFigures);
document.addEventListener("DOMContentLoaded", drawFigures);
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", drawFigures);
let resizing;
addEventListener("resize", () => {
  clearTimeout(resizing);
  resizing = setTimeout(drawFigures, 150);
});
