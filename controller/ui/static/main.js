// The page's entry point. It polls the server, and hands what it hears to the scripts that draw each part.

import { buildChannels, showChannels } from "./channels.js";
import { buildSpanButtons } from "./charts.js";
import { showControls } from "./controls.js";
import { find, setText } from "./dom.js";
import { STATUS_TIMEOUT, VIEW_TIMEOUT, getJson, howToStopByHand, poll } from "./server.js";
import { showEvents, showStatus } from "./status.js";

// A status is shown for this many milliseconds after it was asked for. An old number must never look like a live one.
const STATUS_LIFETIME = 3500;

// This is the latest DaemonObservation (see live.py), together with `may_steer`, which says whether the token is right.
let observation = { status: null, headline: "connecting", explanation: "" };
let askedAt = Date.now();
let rigName = "weight-dpc";

function lostConnection() {
  const explanation = `This page cannot reach \`wdpc ui\`. The daemon may still be running the rig. ${howToStopByHand()}`;
  return { status: null, headline: "no connection", explanation };
}

function show() {
  if (Math.abs(Date.now() - askedAt) > STATUS_LIFETIME) observation = lostConnection();
  const { status, may_steer: maySteer } = observation;
  // An experiment takes no request but Stop.
  const mayChange = Boolean(status && maySteer) && ["", "waiting"].includes(status.activity);
  showStatus(observation, rigName);
  showControls(observation, mayChange);
  showChannels(status, mayChange);
}

async function updateStatus() {
  const began = Date.now();
  observation = (await getJson("now", STATUS_TIMEOUT)) ?? lostConnection();
  askedAt = began;
  show();
}

async function updateRig() {
  const view = await getJson("rig", VIEW_TIMEOUT);
  if (!view) return;
  const { rig, events } = view;
  rigName = rig.name;
  setText(find("#name"), rigName);
  buildChannels(rig);
  find("main").style.setProperty("--rows", rig.sensors.length + rig.actuators.length);
  buildSpanButtons(rig.spans);
  showEvents(events);
  show();
}

poll(updateStatus, 500);
poll(updateRig, 1000);
// The status must expire even while no answer arrives.
setInterval(show, 1000);
// A hidden tab's timers are slowed and a sleeping tablet's are stopped, so the page catches up when it is seen again.
document.addEventListener("visibilitychange", () => {
  show();
  updateStatus();
});
