// Keeps the trend and the weights up to date. The server makes their figures (views.py), and plotly draws them.

import { createElement, find, needsRedraw, setText } from "./dom.js";
import { VIEW_TIMEOUT, getJson, poll } from "./server.js";

// This is the index of the trend's length among those that the server offers.
let chosenSpan = 0;

// Draws a section's chart again and again from the route that `currentRoute` returns, with `pause` milliseconds in
// between. Returns a function that draws it at once.
function keepChartUpdated(section, currentRoute, pause) {
  const chart = find(".chart", section);
  new ResizeObserver(() => {
    if (chart.data) Plotly.Plots.resize(chart);
  }).observe(chart);

  async function update() {
    // Plotly is large, so index.html loads it in the background. The numbers and the Stop button do not wait for it.
    const canDraw = window.Plotly && !document.hidden;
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

  poll(update, pause);
  return update;
}

const updateTrendNow = keepChartUpdated(find("#trend"), () => `trend/${chosenSpan}`, 1000);
keepChartUpdated(find("#weights"), () => "weights", 2000);

// Makes a button for each length of the trend. `labels` are texts such as "2 min".
export function buildSpanButtons(labels) {
  if (!needsRedraw(find("#spans"), labels)) return;
  const buttons = labels.map((label) => createElement("button", "", label));
  for (const [index, button] of buttons.entries()) {
    button.ariaPressed = index === chosenSpan;
    button.onclick = () => {
      chosenSpan = index;
      for (const other of buttons) other.ariaPressed = other === button;
      updateTrendNow();
    };
  }
  find("#spans").replaceChildren(...buttons);
}
