// Text from a charger reaches the page only through textContent, so it is never read as HTML.

const REASONS = {
  "no stop": "Its connector has been free since, and no stop has arrived.",
  closed: "An operator closed it without a stop from the station.",
  "id reused": "The station used this id for more than one transaction.",
  "no start": "Its start has not arrived.",
  "no reading": "The meter was not read at the start, or at the end.",
  "missing phase": "A phase is missing from the first or the last reading.",
  "readings differ": "The station gave two readings for the start, or for the end.",
  "meter went back": "A reading is lower than an earlier one.",
  "meter jumped": "The meter rose faster than any charger can deliver.",
};

const find = (selector, parent = document) => parent.querySelector(selector);
const write = (parent, selector, text) => {
  const element = find(selector, parent);
  if (element.textContent !== text) element.textContent = text; // which keeps a selection
  return element;
};
const joined = (parts, separator = " · ") => parts.filter(Boolean).join(separator);
const date = (seconds) => new Date(seconds * 1000).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });
const kilo = (value, digits) => (value / 1000).toFixed(digits);
const encode = encodeURIComponent;
const chosenStation = () => `station=${encode(find("#filter").value)}`;

async function send(method, path, body, seconds = 60) {
  const response = await fetch(`api/${path}`, {
    method,
    headers: { Authorization: `Bearer ${find("#token").value.trim()}`, "Content-Type": "application/json" },
    body: body && JSON.stringify(body),
    signal: AbortSignal.timeout(seconds * 1000),
  });
  if (response.ok) return response;
  throw new Error((await response.json().catch(() => ({ detail: `HTTP ${response.status}` }))).detail);
}
const get = async (path) => (await send("GET", path, undefined, 10)).json();
const change = (method, path, body) => send(method, path, body).then(() => "done");
const command = async (path, body = {}) => (await (await send("POST", path, body)).json()).status;

// Does what the operator asked for, and says how it went.
async function act(title, work) {
  write(document, "#answer", `${title}: waiting`);
  write(document, "#answer", `${title}: ${await work().catch((error) => error.message)}`);
}

function offer(button, title, work, warning) {
  button.onclick = () => (!warning || confirm(`${title}? ${warning}`)) && act(title, work);
  return button;
}

// Each item keeps its element from one refresh to the next, so that a button is not replaced during a click.
function list(parent, template, items, keyOf, fill) {
  const old = new Map([...parent.children].map((element) => [element.dataset.key, element]));
  items.forEach((item, index) => {
    const key = String(keyOf(item));
    const element = old.get(key) ?? find(template).content.firstElementChild.cloneNode(true);
    old.delete(key);
    element.dataset.key = key;
    fill(element, item);
    if (parent.children[index] !== element) parent.insertBefore(element, parent.children[index] ?? null);
  });
  old.forEach((element) => element.remove());
}

function showStation(row, station) {
  const { identity, online, version, firmware_version, last_seen } = station;
  const [path, link] = [`stations/${encode(identity)}`, online ? "online" : "offline"];
  write(row, ".identity", identity);
  write(row, ".link", link).dataset.state = link;
  write(row, ".seen", online || !last_seen ? "" : `last seen ${date(last_seen)}`);
  write(row, ".model", joined([station.vendor, station.model], " "));
  write(row, ".version", joined([version && `OCPP ${version}`, firmware_version && `firmware ${firmware_version}`]));
  const show = (element, connector) => showConnector(element, connector, station);
  list(find(".connectors", row), "#connector", station.connectors, (each) => [each.evse, each.connector], show);
  const reset = () => command(`${path}/commands/Reset`, { type: version === "1.6" ? "Soft" : "Immediate" });
  offer(find(".reset", row), `Reset ${identity}`, reset, "Its transactions will stop.").disabled = !online;
  offer(find(".remove", row), `Remove ${identity}`, () => change("DELETE", path), "It can then no longer connect.");
}

function showConnector(element, { evse, connector, status }, station) {
  const hasSeveral = station.connectors.some((each) => each.evse === evse && each.connector !== connector);
  const kind = station.version === "1.6" ? "Connector" : "EVSE";
  const name = joined([`${kind} ${evse}`, hasSeveral && `connector ${connector}`], ", ");
  const isBusy = station.busy_evses.includes(evse);
  write(element, ".status", `${evse ? name : "Station"}: ${status}`);
  const fault = station.faults.find((each) => each.evse === evse && each.connector === connector);
  write(element, ".fault", fault ? joined([fault.error_code ?? "Fault", fault.vendor_error_code, fault.info]) : "");
  const button = offer(find("button", element), `Start on ${station.identity}`, () => start(station.identity, evse));
  button.hidden = evse === 0;
  button.disabled = !station.online || isBusy || !["Available", "Preparing", "Occupied"].includes(status);
}

// A station accepts the request with any tag, and asks about the tag only afterwards.
async function start(identity, evse) {
  const id_tag = find("#tag").value.trim();
  if (!id_tag) return "enter a tag at the top of the page";
  const { status } = await get(`tags/${encode(id_tag)}/status`);
  if (status !== "Accepted") return `the tag '${id_tag}' is ${status === "Invalid" ? "unknown" : status.toLowerCase()}`;
  return command(`stations/${encode(identity)}/start`, { id_tag, evse });
}

function showTransaction(card, transaction) {
  const { id, state, doubts, metered_wh, tag_status, missing_events, started_at, stopped_at } = transaction;
  write(card, "h3", `#${id} ${joined([transaction.station, transaction.evse && `EVSE ${transaction.evse}`], ", ")}`);
  write(card, ".state", state).dataset.state = state;
  const energy = `${kilo(metered_wh, 3)} kWh${transaction.energy_wh === null ? " (in doubt)" : ""}`;
  const facts = [transaction.id_tag, missing_events && `missing events: ${missing_events}`];
  write(card, ".facts", joined([metered_wh === null ? "energy unknown" : energy, ...facts]));
  const refusal = tag_status && tag_status !== "Accepted" && `Its tag was refused: ${tag_status}.`;
  write(card, ".reasons", joined([...[...new Set([state, ...doubts])].map((name) => REASONS[name]), refusal], "\n"));
  write(card, ".from", started_at === null ? "" : date(started_at));
  write(card, ".to", stopped_at === null ? "" : date(stopped_at));
  const [stop, close] = [() => command(`transactions/${id}/stop`), () => change("POST", `transactions/${id}/close`)];
  const isOver = stopped_at !== null || state === "closed";
  offer(find(".stop", card), `Stop #${id}`, stop).hidden = isOver;
  offer(find(".close", card), `Close #${id}`, close, "The station is not told.").hidden = isOver;
  plot(card, transaction.power);
}

function plot(card, power) {
  const [from] = power.at(0) ?? [];
  const [to, last] = power.at(-1) ?? [];
  const peak = Math.max(0, ...power.map(([, watts]) => watts));
  const x = (at) => (100 * (at - from)) / (to - from || 1);
  const y = (watts) => 100 - (90 * Math.max(watts, 0)) / (peak || 1);
  const points = power.map(([at, watts]) => `${x(at)},${y(watts)}`);
  find("polyline", card).setAttribute("points", [...points.slice(0, 1), ...points].join(" ")); // one reading is a dot
  write(card, ".peak", power.length ? `peak ${kilo(peak, 1)} kW, last ${kilo(last, 1)} kW` : "no power readings");
}

function showTag(row, { id_tag, status, blocked, expires_at }) {
  const [path, verb] = [`tags/${encode(id_tag)}`, blocked ? "Unblock" : "Block"];
  write(row, ".name", id_tag);
  write(row, ".state", status).dataset.state = status;
  write(row, ".expiry", expires_at === null ? "no expiry" : `until ${date(expires_at)}`);
  const terms = { blocked: !blocked, expires_at: expires_at && new Date(expires_at * 1000) };
  offer(write(row, ".block", verb), `${verb} ${id_tag}`, () => change("PUT", path, terms));
  offer(find(".remove", row), `Remove ${id_tag}`, () => change("DELETE", path), "It can then no longer charge.");
}

function showEvent(row, { received_at, station, kind, payload }) {
  const text = JSON.stringify(payload);
  write(row, ".time", date(received_at));
  write(row, ".name", station);
  write(row, ".kind", kind);
  write(row, ".payload", text.length > 200 ? `${text.slice(0, 200)}…` : text);
}

function onSubmit(selector, save) {
  const form = find(selector);
  form.onsubmit = (event) => {
    event.preventDefault();
    const [name] = form.elements;
    const work = () => save(Object.fromEntries(new FormData(form))).then((outcome) => (form.reset(), outcome));
    act(`Save ${name.value}`, work);
  };
}

onSubmit("#new-station", async ({ identity, password, zone, tolerances }) => {
  const terms = { password, time_zone: zone.trim(), tolerances: tolerances.toUpperCase().match(/\w+/g) ?? [] };
  return change("PUT", `stations/${encode(identity.trim())}`, terms);
});
onSubmit("#new-tag", async ({ tag, expires, blocked }) => {
  const terms = { blocked: Boolean(blocked), expires_at: expires ? new Date(expires) : null };
  return change("PUT", `tags/${encode(tag.trim())}`, terms);
});
offer(find("#export"), "Download", async () => {
  const file = await (await send("GET", `transactions.csv?${chosenStation()}`, undefined, 600)).blob();
  const href = URL.createObjectURL(file);
  Object.assign(document.createElement("a"), { href, download: "transactions.csv" }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
  return "done";
});

async function refresh() {
  if (!find("#token").value) return "Enter the operator's token. It is in the file “token” in the data folder.";
  const [of, since] = [chosenStation(), Date.now() / 1000 - 30 * 86_400];
  const paths = ["stations", "tags", `transactions?${of}`, `events?${of}&limit=10`, `totals?${of}&since=${since}`];
  const [stations, tags, transactions, events, totals] = await Promise.all(paths.map(get));
  sessionStorage.setItem("token", find("#token").value); // until this tab is closed
  list(find("#stations"), "#station", stations, (station) => station.identity, showStation);
  list(find("#filter"), "#choice", ["", ...stations.map((station) => station.identity)], String, (option, value) => {
    if (!option.text) Object.assign(option, { value, text: value || "All stations" });
  });
  list(find("#transactions"), "#transaction", transactions, (transaction) => transaction.id, showTransaction);
  list(find("#tags"), "#known-tag", tags, (tag) => tag.id_tag, showTag);
  list(find("#events"), "#event", events, (event) => event.id, showEvent);
  const counts = Object.entries(totals.states).map(([state, count]) => `${state}: ${count}`).sort();
  write(document, "#totals", joined([`Last 30 days: ${kilo(totals.energy_wh, 3)} kWh to bill`, ...counts]));
  find("main").hidden = false;
  return "";
}

find("#token").value ||= sessionStorage.getItem("token") ?? "";
for (;;) {
  if (!document.hidden) {
    write(document, "#trouble", await refresh().catch((error) => `This page is not up to date: ${error.message}`));
  }
  await new Promise((resolve) => setTimeout(resolve, 1000));
}
