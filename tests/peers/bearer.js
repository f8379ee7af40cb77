// The conformance suite has no option for a token. Loaded before it, this adds one to each request.
import "./localhost.js";
import diagnostics from "node:diagnostics_channel";

const value = `Bearer ${process.env.BEARER}`;
diagnostics.subscribe("undici:request:create", ({ request }) => request.addHeader("authorization", value));
diagnostics.subscribe("http.client.request.created", ({ request }) => {
  if (!request.headersSent) request.setHeader("authorization", value);
});
