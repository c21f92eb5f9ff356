// The Stop, mode and reset buttons, and the message that tells the operator what became of each request.

import { find, setText } from "./dom.js";
import { postChange } from "./server.js";

// A message stays for this many milliseconds. One that needs attention stays longer.
const BRIEF_MESSAGE_TIME = 6000;
const LASTING_MESSAGE_TIME = 20000;

const modeButtons = document.querySelectorAll("[data-ask]");
const messageBox = find("#answer");
let messageTimer;

function showMessage(text, className, time) {
  clearTimeout(messageTimer);
  messageBox.className = className;
  setText(messageBox, text);
  messageTimer = setTimeout(() => setText(messageBox, ""), time);
}

export function showRefusal(text) {
  showMessage(text, "refused", LASTING_MESSAGE_TIME);
}

// Sends a request and shows its answer, in which `description` names it. Returns whether it was accepted.
export async function sendRequest(request, description) {
  showMessage(`${description}: waiting for the answer…`, "", LASTING_MESSAGE_TIME);
  const reply = await postChange(request);
  if (reply.error) showRefusal(`${description} was not confirmed: ${reply.error}`);
  else if (reply.falls_short) showRefusal(`${description}: ${reply.text}`);
  else showMessage(`${description}: ${reply.text}`, "", BRIEF_MESSAGE_TIME);
  return !reply.error;
}

// Marks the mode that was asked for, and enables the buttons that can be used now.
export function showControls({ status, experiment }, mayChange) {
  const askedMode = experiment ? null : status?.asked;
  for (const button of modeButtons) {
    button.setAttribute("aria-pressed", button.dataset.ask === askedMode);
    button.disabled = !mayChange;
  }
  find("#reset").disabled = !(mayChange && status.mode === "tripped");
}

// Stop is never disabled and never asks for confirmation. Whatever the page believes, it is worth a try.
find("#stop").onclick = () => sendRequest({ do: "mode", name: "off" }, "Stop");
find("#reset").onclick = () => sendRequest({ do: "reset" }, "Reset");
for (const button of modeButtons) {
  button.onclick = () => sendRequest({ do: "mode", name: button.dataset.ask }, `Mode ${button.dataset.ask}`);
}
messageBox.onclick = () => setText(messageBox, "");
