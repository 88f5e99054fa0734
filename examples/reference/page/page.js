// Text from a charger reaches the page only through textContent, so it is never read as HTML.

const find = (selector, parent = document) => parent.querySelector(selector);
const write = (parent, selector, text) => {
  const element = find(selector, parent);
  if (element.textContent !== text) element.textContent = text; // which keeps a selection
  return element;
};
const clock = (seconds) => new Date(seconds * 1000).toLocaleTimeString();
const kilo = (value, digits) => (value / 1000).toFixed(digits);

async function api(path, body) {
  const response = await fetch(`api/${path}`, {
    method: body ? "POST" : "GET",
    headers: { Authorization: `Bearer ${find("#token").value.trim()}`, "Content-Type": "application/json" },
    body: body && JSON.stringify(body),
    signal: AbortSignal.timeout(body ? 60_000 : 10_000),
  });
  const answer = await response.json().catch(() => ({ detail: `HTTP ${response.status}` }));
  if (!response.ok) throw new Error(answer.detail);
  return answer;
}

async function command(title, path, body) {
  write(document, "#answer", `${title}: waiting for the station`);
  const outcome = await api(path, body).then((answer) => answer.status, (error) => error.message);
  write(document, "#answer", `${title}: ${outcome}`);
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
  const link = station.online ? "online" : "offline";
  write(row, ".identity", station.identity);
  write(row, ".link", link).dataset.state = link;
  write(row, ".version", station.version ?? "");
  write(row, ".model", `${station.vendor ?? ""} ${station.model ?? ""}`);
  const place = ({ evse, connector }) => (station.version === "1.6" ? `${evse || "Station"}` : `${evse}/${connector}`);
  list(find(".connectors", row), "#connector", station.connectors, place, (element, connector) => {
    write(element, ".status", `${place(connector)} ${connector.status}`);
    const button = find("button", element);
    button.hidden = connector.evse === 0;
    button.disabled = !station.online || !["Available", "Preparing", "Occupied"].includes(connector.status);
    button.onclick = () => command(
      `Start on ${station.identity}`,
      `stations/${encodeURIComponent(station.identity)}/start`,
      { id_tag: find("#tag").value.trim(), evse: connector.evse },
    );
  });
}

function showTransaction(card, { id, station, evse, id_tag, state, energy_wh, missing_events, stopped_at, power }) {
  write(card, "h3", `#${id} ${station} / ${evse ?? "?"}`);
  write(card, ".state", state).dataset.state = state;
  const energy = energy_wh === null ? "energy unknown" : `${kilo(energy_wh, 3)} kWh`;
  const facts = [energy, id_tag, missing_events && `missing events: ${missing_events}`];
  write(card, ".facts", facts.filter(Boolean).join(" · "));
  const button = find("button", card);
  button.hidden = stopped_at !== null;
  button.onclick = () => command(`Stop of #${id}`, `transactions/${id}/stop`, {});
  plot(card, power);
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
  write(card, ".from", power.length ? clock(from) : "");
  write(card, ".to", power.length ? clock(to) : "");
}

async function refresh() {
  if (!find("#token").value) return "Enter the operator's token. It is in the file “token” in the data folder.";
  const [stations, transactions] = await Promise.all([api("stations"), api("transactions")]);
  list(find("#stations"), "#station", stations, (station) => station.identity, showStation);
  list(find("#transactions"), "#transaction", transactions, (transaction) => transaction.id, showTransaction);
  find("main").hidden = false;
  return "";
}

for (;;) {
  if (!document.hidden) {
    write(document, "#trouble", await refresh().catch((error) => `This page is not up to date: ${error.message}`));
  }
  await new Promise((resolve) => setTimeout(resolve, 1000));
}
