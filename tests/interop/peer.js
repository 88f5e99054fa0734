// ocpp-rpc in strict mode. Plays its side of the steps, then prints every payload that it was sent.
// Usage: node peer.js SUBPROTOCOL STEPS [URL]. With a URL it is the station, and without one the CSMS.
const { RPCClient, RPCServer } = require("ocpp-rpc");

const [subprotocol, stepsAsJson, url] = process.argv.slice(2);
const steps = JSON.parse(stepsAsJson);
const options = { protocols: [subprotocol], strictMode: true };

async function play(client, role, ready) {
  const seen = [];
  const arrivals = steps.map(() => {
    let resolve;
    return Object.assign(new Promise((done) => (resolve = done)), { resolve });
  });
  const theirs = steps.flatMap(([sender], index) => (sender === role ? [] : [index]));
  client.handle(({ params }) => {
    const index = theirs.shift();
    seen[index] = params;
    setImmediate(arrivals[index].resolve);
    return steps[index][3];
  });
  await ready();
  for (const [index, [sender, action, request]] of steps.entries()) {
    if (sender === role) seen[index] = await client.call(action, request);
    else await arrivals[index];
  }
  console.log(JSON.stringify(seen));
}

if (url) {
  const client = new RPCClient({ ...options, endpoint: url, identity: "CP 1", password: "pass:word" });
  play(client, "station", () => client.connect());
} else {
  const server = new RPCServer(options);
  server.auth((accept, reject, { identity, password }) =>
    identity === "CP 1" && String(password) === "pass:word" ? accept() : reject(401),
  );
  server.on("client", (client) => play(client, "csms", async () => {}));
  server.listen(0, "127.0.0.1").then((http) => console.log(http.address().port));
}
