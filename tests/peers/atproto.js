// The real ATProto PDS and PLC directory, on loopback.
import { randomBytes } from "node:crypto";
import { readFileSync } from "node:fs";
import { get } from "node:http";
import { buffer } from "node:stream/consumers";
import { PDS, envToCfg, envToSecrets } from "@atproto/pds";
import plcServer from "@did-plc/server";

const [folder, pdsPort, plcPort] = process.argv.slice(2);

// The PDS may fetch only from loopback. A gateway with an HTTPS name is found by the port in
// the file `gateway-port`, where a TLS proxy would be.
const realFetch = globalThis.fetch;
globalThis.fetch = async (input, init) => {
  const url = new URL(input.url ?? input);
  if (["localhost", "127.0.0.1"].includes(url.hostname)) return realFetch(input, init);
  const port = readFileSync(`${folder}/gateway-port`, "utf8");
  const options = { host: "127.0.0.1", port, path: url.pathname, headers: { host: url.host } };
  const reply = await new Promise((resolve, reject) => get(options, resolve).on("error", reject));
  return new Response(await buffer(reply), { status: reply.statusCode, headers: reply.headers });
};

// Both would otherwise listen on every interface.
async function startOnLoopback(service) {
  const listen = service.app.listen.bind(service.app);
  service.app.listen = (port) => listen(port, "127.0.0.1");
  await service.start();
}

const db = plcServer.Database.mock();
await startOnLoopback(plcServer.PlcServer.create({ db, port: Number(plcPort) }));

const env = {
  devMode: true,
  hostname: "localhost",
  port: Number(pdsPort),
  dataDirectory: folder,
  blobstoreDiskLocation: `${folder}/blobs`,
  didPlcUrl: `http://127.0.0.1:${plcPort}`,
  serviceHandleDomains: [".test"],
  inviteRequired: false,
  disableSsrfProtection: true,
  adminPassword: "for tests only",
  jwtSecret: randomBytes(32).toString("hex"),
  plcRotationKeyK256PrivateKeyHex: randomBytes(32).toString("hex"),
};
await startOnLoopback(await PDS.create(envToCfg(env), envToSecrets(env)));
