// Shows the daemon's status in words: the bar at the top, the warnings, the solve time and the events.

import { createElement, find, needsRedraw, setText } from "./dom.js";

const VIEW_ONLY = "View only, and Stop will not work. To steer, open the whole address that `wdpc ui` printed.";
// These are the status's counts that the page shows, with the words for each.
const COUNT_NAMES = {
  missed_deadlines: "missed deadlines",
  missed_cycles: "missed cycles",
  bad_cycles: "bad cycles",
};
// The solve time's meter turns amber once a solve takes this fraction of its deadline.
const SLOW_SOLVE = 0.8;

find("#to-warnings").onclick = () => find("#warnings").scrollIntoView({ block: "center" });

// Shows a DaemonObservation (see live.py). Its `status` is null whenever the numbers are not live.
export function showStatus(observation, rigName) {
  const { status } = observation;
  showBar(observation, rigName);
  showWarnings(observation);
  showSolveTime(status);
  find("#outside").hidden = !status?.outside;
  find("#learning").hidden = !status?.learning;
  setText(find("#learning"), status?.learning ? `Learning: ${status.learning.text}.` : "");
}

// Returns the word by which page.css chooses the bar's colour.
function barMode({ status, headline, experiment }) {
  if (experiment) return "experiment";
  if (status || headline === "connecting") return headline;
  return "gone";
}

function showBar(observation, rigName) {
  const { status, headline, explanation, danger = "", trip_time: tripTime } = observation;
  document.body.dataset.mode = barMode(observation);
  document.body.classList.toggle("stale", !status);
  document.body.classList.toggle("danger", Boolean(danger));
  const title = `${danger ? "PUMP MAY RUN · " : ""}${headline} · ${rigName}`;
  if (document.title !== title) document.title = title;
  setText(find("#mode"), headline);
  // A new danger stands at the top of the bar's text, where it must be seen even if the operator had scrolled on.
  if (needsRedraw(find("#danger"), danger)) find("#why").scrollTop = 0;
  setText(find("#danger"), danger);
  setText(find("#reason"), explanation);
  setText(find("#trip-now"), tripTime ? `${tripTime}. ${describeReadings(status)} ${describeReset(status)}` : "");
}

function describeReadings({ sensors, rejected, units }) {
  const readings = Object.entries(sensors).map(([name, level]) => {
    const value = level ?? rejected[name];
    if (value == null) return `${name} has no reading`;
    const reading = `${name} reads ${Number(value.toPrecision(3))} ${units[name]}`.trim();
    return level == null ? `${reading} (rejected)` : reading;
  });
  return `Now ${readings.join(", ")}.`;
}

function describeReset({ asked, reset_refusal: refusal }) {
  return refusal ? "A reset would be refused." : `A reset would be accepted, and the mode would be ${asked}.`;
}

function showWarnings({ status, danger, trip_time: tripTime, may_steer: maySteer }) {
  // The danger is in the bar already.
  const texts = (status?.warnings ?? []).filter((text) => text !== danger);
  if (tripTime && status.reset_refusal) texts.unshift(status.reset_refusal);
  const items = texts.map((text) => ({ className: "warning", text }));
  if (maySteer === false) items.push({ className: "notice", text: VIEW_ONLY });
  if (!needsRedraw(find("#warnings"), items)) return;
  find("#warnings").replaceChildren(...items.map(({ className, text }) => createElement("li", className, text)));
  find("#to-warnings").hidden = items.length === 0;
  setText(find("#to-warnings"), items.length === 1 ? "1 warning" : `${items.length} warnings`);
}

function showSolveTime(status) {
  const solveMs = status?.solve_ms;
  const fractionOfDeadline = solveMs == null ? 0 : solveMs / status.deadline_ms;
  setText(find("#solve"), solveMs == null ? "–" : `${solveMs.toFixed(solveMs < 100 ? 1 : 0)} ms`);
  setText(find("#deadline"), status ? `of ${Number(status.deadline_ms.toPrecision(4))} ms` : "");
  find("#solve-bar").style.width = `${(100 * Math.min(fractionOfDeadline, 1)).toFixed(1)}%`;
  find("#solver").dataset.alarm = fractionOfDeadline > SLOW_SOLVE ? "warning" : "";
  const counts = Object.entries(COUNT_NAMES).map(([key, name]) => `${name} ${status?.counts[key] ?? "–"}`);
  setText(find("#counts"), counts.join(" · "));
}

export function showEvents(events) {
  if (!needsRedraw(find("#events"), events)) return;
  const rows = events.map(({ clock, level, text }) => {
    const row = createElement("li", level);
    row.append(createElement("time", "", clock), createElement("span", "", text));
    return row;
  });
  find("#events").replaceChildren(...rows);
}
