// Talks to the server that `wdpc ui` runs (server.py).

// A request for the status is given up after this many milliseconds.
export const STATUS_TIMEOUT = 2500;
// A view of the records may take longer, since the disk may be slow.
export const VIEW_TIMEOUT = 8000;
// A change may take longest, since the answer to Stop waits for the device.
const CHANGE_TIMEOUT = 10000;

let token = "";
// The server sends this command with the configuration's path in it. It is kept for when the server has gone.
let stopCommand = "`wdpc safe`";

export const howToStopByHand = () => `${stopCommand} stops the pump without this page.`;

// The token follows the "#" of the address, which a browser sends to nobody. This moves it from the address bar, where
// others could read it, into this tab's storage.
function takeToken() {
  token = new URLSearchParams(location.hash.slice(1)).get("token") ?? token;
  try {
    token ||= sessionStorage.getItem("token") ?? "";
    sessionStorage.setItem("token", token);
    history.replaceState(null, "", location.pathname);
  } catch {
    // If the browser allows no storage, the token stays in the address bar, so that a reload keeps it.
  }
}
takeToken();
addEventListener("hashchange", takeToken);

function callRoute(route, timeout, options = {}) {
  const headers = { Authorization: `Bearer ${encodeURIComponent(token)}` };
  return fetch(`/page/${route}`, { headers, cache: "no-store", signal: AbortSignal.timeout(timeout), ...options });
}

// Returns the route's JSON, or null if the server gives none in time.
export async function getJson(route, timeout) {
  try {
    const response = await callRoute(route, timeout);
    if (!response.ok) return null;
    const content = await response.json();
    stopCommand = content.stop_command ?? stopCommand;
    return content;
  } catch {
    return null;
  }
}

// Sends a request to the daemon. The reply has an `error` if it failed. Otherwise it has a `text` for the operator, and
// `falls_short` is true if the rig cannot do, or cannot confirm, all that was asked.
export async function postChange(request) {
  try {
    const response = await callRoute("steer", CHANGE_TIMEOUT, { method: "POST", body: JSON.stringify(request) });
    return await response.json();
  } catch {
    return { error: `the page's server did not answer. ${howToStopByHand()}` };
  }
}

// Runs `job` again and again, with `pause` milliseconds in between.
export async function poll(job, pause) {
  while (true) {
    await job().catch(reportError);
    await new Promise((resolve) => setTimeout(resolve, pause));
  }
}
