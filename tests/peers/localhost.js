// Has NAME.localhost resolve in Node, as it does in browsers, curl and git.
import dns from "node:dns";

const lookup = dns.lookup;
dns.lookup = (name, ...rest) => lookup(name.endsWith("localhost") ? "127.0.0.1" : name, ...rest);
