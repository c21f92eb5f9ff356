// Draws a card for each channel: a tank for a sensor and a bar for an actuator, each with the field that sets it.
// A channel is what views.py says of it (its name, unit, range and limits), together with its `card` on the page.

import { sendRequest, showRefusal } from "./controls.js";
import { createElement, find, needsRedraw, setText } from "./dom.js";

// These are the numbers that an operator may type. A comma counts as a decimal point, but a comma before exactly three
// digits is refused, because "1,000" could mean one or a thousand.
const TYPED_NUMBER = /^[+-]?(\d+\.?\d*|\.\d+|\d+,(\d\d?|\d{4,})|0,\d+)(e[+-]?\d+)?$/i;
// A tank turns amber once its level is beyond a limit by this fraction of its range. Without the margin, a level that
// rests at its limit would flicker with the noise.
const LIMIT_MARGIN = 0.01;

let sensors = [];
let actuators = [];

const clamp = (value, lowest, highest) => Math.min(Math.max(value, lowest), highest);

// Returns where a value lies in the channel's range, as a CSS percentage.
function percentOfRange({ range: [low, high] }, value) {
  return `${(100 * clamp((value - low) / (high - low), 0, 1)).toFixed(1)}%`;
}

// Writes a value to about a thousandth of the channel's range. More digits would only flicker.
function formatValue({ range: [low, high] }, value) {
  if (value == null) return "–";
  const decimals = clamp(Math.round(2.8 - Math.log10(high - low)), 0, 8);
  // Rounding first keeps a tiny negative value from being shown as "−0.0".
  const rounded = Number(value.toFixed(decimals));
  return rounded.toFixed(decimals).replace("-", "−");
}

const formatWithUnit = (channel, value) => `${formatValue(channel, value)} ${channel.unit}`;

// Makes the cards, unless they were made for this same rig already.
export function buildChannels(rig) {
  if (!needsRedraw(find("#channels"), rig)) return;
  sensors = rig.sensors.map((sensor) => ({ ...sensor, card: buildSensorCard(sensor) }));
  actuators = rig.actuators.map((actuator) => ({ ...actuator, card: buildCard("#actuator", actuator, "value") }));
  find("#channels").replaceChildren(...[...sensors, ...actuators].map(({ card }) => card));
}

// Copies a template of index.html for a channel. `quantity` says what its field sets.
function buildCard(template, channel, quantity) {
  const card = find(template).content.firstElementChild.cloneNode(true);
  setText(find("h3", card), channel.name);
  setText(find(".unit", card), channel.unit);
  const field = find("input", card);
  field.placeholder = `new ${quantity}`;
  field.setAttribute("aria-label", `New ${quantity} of ${channel.name}`);
  find("form", card).onsubmit = (event) => {
    event.preventDefault();
    submitValue(channel, field);
  };
  return card;
}

async function submitValue({ name, unit }, field) {
  const text = field.value.trim();
  const value = Number(text.replace(",", "."));
  if (!TYPED_NUMBER.test(text) || !Number.isFinite(value)) {
    showRefusal(`"${text}" is not a number such as 12.5`);
    return;
  }
  const accepted = await sendRequest({ do: "set", name, value }, `Set ${name} to ${value} ${unit}`.trim());
  if (accepted) field.value = "";
}

function buildSensorCard(sensor) {
  const card = buildCard("#sensor", sensor, "setpoint");
  const tank = find(".tank", card);
  for (const limit of ["trip", "max", "min"].filter((key) => sensor[key] != null)) {
    const mark = createElement("i", `limit ${limit}`);
    mark.append(createElement("span", "", `${limit} ${sensor[limit]}`));
    mark.style.bottom = percentOfRange(sensor, sensor[limit]);
    tank.append(mark);
  }
  tank.append(createElement("i", "pointer"));
  find("form", card).hidden = !sensor.controlled;
  find(".override button", card).onclick = () =>
    sendRequest({ do: "schedule", name: sensor.name }, `Return ${sensor.name} to its schedule`);
  return card;
}

// Fills the cards in from the daemon's status, which is null whenever the numbers are not live.
export function showChannels(status, mayChange) {
  for (const sensor of sensors) showSensor(sensor, status);
  for (const actuator of actuators) showActuator(actuator, status);
  for (const control of find("#channels").querySelectorAll("input, button")) control.disabled = !mayChange;
}

// Returns the channel's entry in one of the status's tables, or null if it has none.
function entryFor({ name }, table) {
  return table && Object.hasOwn(table, name) ? table[name] : null;
}

// Shows a channel's number and fills its tank or bar. `dimension` is the CSS property in which that grows.
function showValue(channel, value, dimension) {
  const { card } = channel;
  setText(find(".value", card), formatValue(channel, value));
  card.classList.toggle("unknown", value == null);
  find(".fill", card).style[dimension] = value == null ? 0 : percentOfRange(channel, value);
}

function showSensor(sensor, status) {
  const { card } = sensor;
  const level = entryFor(sensor, status?.sensors);
  showValue(sensor, level, "height");
  card.dataset.alarm = alarmFor(sensor, level);

  const setpoint = entryFor(sensor, status?.setpoints);
  setText(find(".beside", card), sensor.controlled ? `setpoint ${formatWithUnit(sensor, setpoint)}` : "no setpoint");
  find(".pointer", card).hidden = setpoint == null;
  find(".pointer", card).style.bottom = percentOfRange(sensor, setpoint);

  const scheduledSetpoint = entryFor(sensor, status?.overridden);
  find(".override", card).hidden = scheduledSetpoint == null;
  setText(find(".override span", card), `Overrides the schedule's ${formatWithUnit(sensor, scheduledSetpoint)}`);

  const remarks = [];
  const rejectedReading = entryFor(sensor, status?.rejected);
  if (rejectedReading != null) remarks.push(`reads ${Number(rejectedReading.toPrecision(4))} ${sensor.unit}, rejected`);
  const setpointBeyondLimits = entryFor(sensor, status?.beyond);
  if (setpointBeyondLimits) remarks.push(setpointBeyondLimits);
  setText(find(".remark", card), remarks.join("; "));
}

// Returns the word by which the style sheets colour a tank.
function alarmFor({ range: [low, high], trip, min, max }, level) {
  if (level == null) return "";
  if (trip != null && level >= trip) return "error";
  const margin = LIMIT_MARGIN * (high - low);
  const tooHigh = max != null && level > max + margin;
  const tooLow = min != null && level < min - margin;
  return tooHigh || tooLow ? "warning" : "";
}

function showActuator(actuator, status) {
  const { card } = actuator;
  showValue(actuator, entryFor(actuator, status?.actuators), "width");
  card.dataset.alarm = status?.held_back ? "warning" : "";

  const remarks = [];
  if (status?.held_back) remarks.push("held back");
  const suggested = entryFor(actuator, status?.suggested);
  if (suggested != null) remarks.push(`the controller would write ${formatWithUnit(actuator, suggested)}`);
  setText(find(".beside", card), remarks.join("; "));

  const setByHand = status?.mode === "manual" && !status.activity;
  find("form", card).classList.toggle("unused", !setByHand);
}
