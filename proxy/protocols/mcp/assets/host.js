// The chat client around the widget: by MCP Apps' JSON-RPC, or by ChatGPT's `window.openai`.

function connect({ onResult, onStop }) {
  const waiting = new Map();
  let lastId = 0;
  let isReady = false;
  const send = (message) => parent.postMessage({ jsonrpc: "2.0", ...message }, "*");
  const ask = (method, params) =>
    new Promise((resolve, reject) => {
      waiting.set(++lastId, { resolve, reject });
      send({ id: lastId, method, params });
    });

  function adopt({ theme, styles } = {}) {
    const { style } = document.documentElement;
    if (theme) style.colorScheme = theme;
    for (const [name, value] of Object.entries(styles?.variables ?? {})) {
      if (name.startsWith("--") && value) style.setProperty(name, value);
    }
  }

  function tellSize() {
    const height = Math.ceil(document.documentElement.getBoundingClientRect().height);
    if (isReady) send({ method: "ui/notifications/size-changed", params: { height } });
    else window.openai?.notifyIntrinsicHeight?.(height);
  }

  addEventListener("message", ({ source, data }) => {
    if (source !== parent || data?.jsonrpc !== "2.0") return;
    const { id, method, params, result, error } = data;
    if (!method) {
      if (error) waiting.get(id)?.reject(new Error(error.message));
      else waiting.get(id)?.resolve(result);
      waiting.delete(id);
    } else if (method === "ui/notifications/tool-result") onResult(params);
    else if (method === "ui/notifications/tool-cancelled") onStop();
    else if (method === "ui/notifications/host-context-changed") adopt(params);
    else if (method === "ping" || method === "ui/resource-teardown") send({ id, result: {} });
    else if (id !== undefined) send({ id, error: { code: -32601, message: "Method not found" } });
  });

  function readGlobals() {
    const { theme, toolOutput, toolResponseMetadata } = window.openai ?? {};
    adopt({ theme });
    if (toolOutput && toolResponseMetadata?.widgetToken) {
      onResult({ structuredContent: toolOutput, _meta: toolResponseMetadata });
    }
  }
  addEventListener("openai:set_globals", readGlobals);
  queueMicrotask(readGlobals);

  const appInfo = { name: "ottergate-page", version: "1" };
  ask("ui/initialize", { appInfo, appCapabilities: {}, protocolVersion: "2026-01-26" }).then(
    ({ hostContext }) => {
      adopt(hostContext);
      send({ method: "ui/notifications/initialized" });
      isReady = true;
      tellSize();
    },
    () => {},
  );
  new ResizeObserver(tellSize).observe(document.documentElement);

  const isChatGpt = () => !isReady && window.openai;
  return {
    callTool: async (name, values) =>
      isChatGpt() ? window.openai.callTool(name, values) : ask("tools/call", { name, arguments: values }),
    openLink: async (url) =>
      isChatGpt() ? window.openai.openExternal({ href: url }) : ask("ui/open-link", { url }),
  };
}

