// The official TypeScript MCP client. Each line of input is a method and its argument, and each
// line of output is the result. With no token it uses OAuth, and keeps what it is given in memory.
import "./localhost.js";
import { createInterface } from "node:readline";
import { UnauthorizedError } from "@modelcontextprotocol/sdk/client/auth.js";
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { StreamableHTTPClientTransport } from "@modelcontextprotocol/sdk/client/streamableHttp.js";

const [url, token] = process.argv.slice(2);
const kept = {};
const authProvider = {
  get redirectUrl() {
    return kept.redirect;
  },
  get clientMetadata() {
    return {
      client_name: "TypeScript SDK",
      redirect_uris: [kept.redirect],
      grant_types: ["authorization_code", "refresh_token"],
      response_types: ["code"],
      token_endpoint_auth_method: "none",
    };
  },
  clientInformation: () => kept.client,
  saveClientInformation: (client) => void (kept.client = client),
  tokens: () => kept.tokens,
  saveTokens: (tokens) => void (kept.tokens = tokens),
  codeVerifier: () => kept.verifier,
  saveCodeVerifier: (verifier) => void (kept.verifier = verifier),
  redirectToAuthorization: (address) => void (kept.authorize = address.href),
};
const options = token ? { requestInit: { headers: { Authorization: `Bearer ${token}` } } } : { authProvider };

let client, transport;
const methods = {
  async connect(redirect) {
    kept.redirect ??= redirect;
    client = new Client({ name: "ottergate-tests", version: "1" });
    transport = new StreamableHTTPClientTransport(new URL(url), options);
    await client.connect(transport);
    return { version: transport.protocolVersion };
  },
  finishAuth: (code) => transport.finishAuth(code),
  listTools: () => client.listTools(),
  callTool: (call) => client.callTool(call),
  tokens: () => kept.tokens,
  spoilAccessToken: () => void (kept.tokens.access_token += "x"),
};

for await (const line of createInterface({ input: process.stdin })) {
  const [method, argument] = JSON.parse(line);
  try {
    console.log(JSON.stringify((await methods[method](argument)) ?? {}));
  } catch (error) {
    const isSignIn = error instanceof UnauthorizedError;
    console.log(JSON.stringify(isSignIn ? { authorize: kept.authorize } : { thrown: error.stack }));
  }
}
