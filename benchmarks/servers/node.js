// The npm package ocpp-rpc, in strict mode.
const { createServer } = require("http");
const { RPCServer } = require("ocpp-rpc");

const server = new RPCServer({ protocols: ["ocpp1.6", "ocpp2.0.1"], strictMode: true, pingIntervalMs: 0 });
server.auth((accept) => accept());
server.on("client", (client) => {
  client.handle("BootNotification", () => ({ status: "Accepted", interval: 300, currentTime: new Date().toISOString() }));
  client.handle("Heartbeat", () => ({ currentTime: new Date().toISOString() }));
  client.handle("MeterValues", () => ({}));
  client.handle("TransactionEvent", () => ({}));
});
const http = createServer().on("upgrade", server.handleUpgrade);
http.listen({ host: "127.0.0.1", port: 0, backlog: 4096 }, () => console.log(http.address().port));
