// Keeps the trend and the weights up to date. The server makes their figures (figures.py), and plotly draws them.

import { createElement, find, needsRedraw, setText } from "./dom.js";
import { VIEW_TIMEOUT, getJson, poll } from "./server.js";

let plotlyLoading = null;
// This is the index of the trend's length among those that the server offers.
let chosenSpan = 0;

// Plotly is large, so it is loaded only now, and the numbers and the Stop button do not wait for it.
// Returns whether it is there. After a failure, the next call tries again.
async function loadPlotly() {
  if (window.Plotly) return true;
  plotlyLoading ??= new Promise((resolve) => {
    const script = createElement("script");
    script.src = "/page/plotly.js";
    script.onload = script.onerror = () => {
      script.remove();
      plotlyLoading = null;
      resolve();
    };
    document.head.append(script);
  });
  await plotlyLoading;
  return Boolean(window.Plotly);
}

// Draws a section's chart again and again from the route that `currentRoute` returns, with `pause` milliseconds in
// between. Returns a function that draws it at once.
function keepChartUpdated(section, currentRoute, pause) {
  const chart = find(".chart", section);
  new ResizeObserver(() => {
    if (chart.data) Plotly.Plots.resize(chart);
  }).observe(chart);

  async function update() {
    const canDraw = !document.hidden && (await loadPlotly());
    const view = canDraw ? await getJson(currentRoute(), VIEW_TIMEOUT) : null;
    section.classList.toggle("stale", !view || view.live === false);
    if (!view) return;
    const { figure = null, note = "" } = view;
    setText(find(".note", section), note);
    if (!needsRedraw(chart, figure)) return;
    if (!figure) return Plotly.purge(chart);
    // A figure's own height is meant for a report. Here it fills its section.
    delete figure.layout.height;
    await Plotly.react(chart, figure.data, figure.layout, { staticPlot: true });
  }

  return poll(update, pause);
}

const updateTrendNow = keepChartUpdated(find("#trend"), () => `trend/${chosenSpan}`, 1000);
keepChartUpdated(find("#weights"), () => "weights", 2000);

// Makes a button for each length of the trend. `labels` are texts such as "2 min".
export function buildSpanButtons(labels) {
  if (!needsRedraw(find("#spans"), labels)) return;
  const buttons = labels.map((label) => createElement("button", "", label));

  function markChosenButton() {
    for (const [index, button] of buttons.entries()) button.ariaPressed = index === chosenSpan;
  }

  for (const [index, button] of buttons.entries()) {
    button.onclick = () => {
      chosenSpan = index;
      markChosenButton();
      updateTrendNow();
    };
  }
  markChosenButton();
  find("#spans").replaceChildren(...buttons);
}
