// A chat client's page: it shows an MCP App in a sandboxed frame, through the extension's own bridge.
import { AppBridge, PostMessageTransport } from "@modelcontextprotocol/ext-apps/app-bridge";

window.opened = [];

// `callTool` is the test's, and goes to the real server.
window.show = async (address, input, theme) => {
  const frame = document.createElement("iframe");
  frame.sandbox = "allow-scripts";
  frame.style = "width: 100%; height: 50px; border: 0; display: block";
  document.body.replaceChildren(frame);
  const info = { name: "chat", version: "1" };
  const bridge = new AppBridge(null, info, { openLinks: {}, serverTools: {} }, { hostContext: { theme } });
  bridge.onsizechange = ({ height }) => (frame.style.height = `${height}px`);
  bridge.onopenlink = async ({ url }) => (window.opened.push(url), {});
  bridge.oncalltool = (call) => window.callTool(call);
  bridge.oninitialized = async () => {
    await bridge.sendToolInput({ arguments: input });
    await bridge.sendToolResult(await window.callTool({ name: "show_note", arguments: input }));
  };
  await bridge.connect(new PostMessageTransport(frame.contentWindow, frame.contentWindow));
  frame.src = address;
  window.bridge = bridge;
};
