// The npm package ocpp-rpc, in strict mode. settings.py describes the environment.
const { readFileSync } = require("fs");
const { RPCServer } = require("ocpp-rpc");

const { BENCH_WAITS, BENCH_PEM } = process.env;
const handler = (answer) => (BENCH_WAITS ? () => new Promise(setImmediate).then(answer) : answer);
const server = new RPCServer({
  protocols: ["ocpp1.6", "ocpp2.0.1"],
  strictMode: true,
  pingIntervalMs: 0,
  wssOptions: { perMessageDeflate: true },
});
server.auth((accept) => accept());
server.on("client", (client) => {
  client.handle("BootNotification", () => ({ status: "Accepted", interval: 300, currentTime: new Date().toISOString() }));
  client.handle("Heartbeat", handler(() => ({ currentTime: new Date().toISOString() })));
  client.handle("MeterValues", handler(() => ({})));
  client.handle("TransactionEvent", handler(() => ({})));
});
const pem = BENCH_PEM && readFileSync(BENCH_PEM);
const http = pem ? require("https").createServer({ key: pem, cert: pem }) : require("http").createServer();
http.on("upgrade", server.handleUpgrade);
http.listen({ host: "127.0.0.1", port: 0, backlog: 4096 }, () => console.log(http.address().port));
