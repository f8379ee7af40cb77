// A #fragment never reaches the server, so the sign-in form carries it along.
for (const field of document.querySelectorAll("[data-keep-fragment]")) {
  if (!field.value.includes("#")) field.value += location.hash;
}

// With one provider there is nothing to choose. Replacing the page keeps Back working.
for (const form of document.querySelectorAll("[data-go-straight]")) {
  location.replace(`${form.action}?${new URLSearchParams(new FormData(form))}`);
}

// Opening the link is the one click. A mail scanner runs no script, so it changes nothing.
for (const form of document.querySelectorAll("[data-send-at-once]")) form.submit();

for (const button of document.querySelectorAll("[data-copy]")) {
  button.hidden = false;
  button.addEventListener("click", async () => {
    const code = button.previousElementSibling;
    // Plain HTTP has no clipboard, so the text is selected as well.
    getSelection().selectAllChildren(code);
    await navigator.clipboard?.writeText(code.textContent);
    button.textContent = navigator.clipboard ? "Copied" : "Selected";
    setTimeout(() => (button.textContent = "Copy"), 2000);
  });
}

// The address follows the name, until it is typed in itself.
for (const name of document.querySelectorAll("[data-names]")) {
  const slug = document.getElementById(name.dataset.names);
  let suggested = "";
  name.addEventListener("input", () => {
    if (slug.value !== suggested) return;
    const plain = name.value.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase();
    slug.value = suggested = plain.replace(/[^a-z0-9]+/g, "-").slice(0, 30).replace(/^-|-$/g, "");
  });
}

// A browser shows no answer to an upload that is refused while it is still sending.
for (const input of document.querySelectorAll("[data-most-bytes]")) {
  input.addEventListener("change", () => {
    const isTooLarge = input.files[0]?.size > Number(input.dataset.mostBytes);
    input.setCustomValidity(isTooLarge ? "This file is over the limit." : "");
  });
}

// A second click would drop the first one's answer, and with it the cookie that it brings.
const TIME_TO_ANSWER_MS = 10_000;
for (const form of document.querySelectorAll("form[method=post]:not([data-passkey])")) {
  form.addEventListener("submit", (event) => {
    if (!startSending(form)) event.preventDefault();
  });
}

// Returns false if the form is on its way already.
function startSending(form) {
  if (form.ariaBusy === "true") return false;
  form.ariaBusy = "true";
  setTimeout(() => (form.ariaBusy = null), TIME_TO_ANSWER_MS);
  return true;
}

addEventListener("pageshow", (event) => {
  if (!event.persisted) return;
  // After Back, a form is meant anew, and must not be taken for a repeat of the last one.
  const formId = crypto.getRandomValues(new Uint32Array(4)).join();
  for (const field of document.getElementsByName("form_id")) field.value = formId;
  for (const form of document.forms) form.ariaBusy = null;
});

// A reload opens the page afresh, and does not offer to send its form again.
const instead = document.querySelector("[data-instead]")?.dataset.instead;
if (instead) history.replaceState(null, "", instead);

for (const time of document.querySelectorAll("time")) {
  time.textContent = new Date(time.dateTime).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });
}

// Each choice on the conflict page makes the text anew, until the text is typed in.
const clashes = [...document.querySelectorAll("[data-clash]")];
for (const clash of clashes) {
  const text = document.getElementById("content");
  const linesOf = (words) => words.match(/[^\n]*\n/g) ?? [];
  const side = (one, name) => one.querySelector(`[data-side=${name}]`).textContent;
  clash.querySelector(".actions").hidden = false;
  clash.addEventListener("change", () => {
    const lines = linesOf(text.defaultValue);
    for (const one of [...clashes].reverse()) {
      const kept = one.querySelector(":checked").value.split(" ").map((name) => side(one, name));
      lines.splice(one.dataset.clash, linesOf(side(one, "ours")).length, kept.join(""));
    }
    text.value = lines.join("");
  });
  text.addEventListener("input", () => (clash.disabled = true));
}

// WebAuthn speaks bytes, and the server base64url. The browser's own JSON helpers are left alone,
// since password managers that stand in for it lack them.
const toBytes = (text) => Uint8Array.from(atob(text.replaceAll("-", "+").replaceAll("_", "/")), (c) => c.charCodeAt(0));
const toText = (bytes) => btoa(String.fromCharCode(...new Uint8Array(bytes))).replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "");

async function askForPasskey(form) {
  if (!navigator.credentials) throw new Error("This browser cannot use passkeys.");
  const answer = await fetch(document.querySelector("link[rel=passkey-options]").href, { method: "POST", body: new URLSearchParams(new FormData(form)) });
  const publicKey = await answer.json();
  if (!answer.ok) throw new Error(`${publicKey.error}. ${publicKey.hint}`);
  publicKey.challenge = toBytes(publicKey.challenge);
  for (const one of publicKey.user ? [publicKey.user, ...publicKey.excludeCredentials] : []) one.id = toBytes(one.id);
  const { rawId, response } = await navigator.credentials[publicKey.user ? "create" : "get"]({ publicKey });
  const names = publicKey.user ? ["attestationObject"] : ["authenticatorData", "signature", "userHandle"];
  const parts = ["clientDataJSON", ...names].map((name) => [name, toText(response[name])]);
  return JSON.stringify({ rawId: toText(rawId), response: Object.fromEntries(parts) });
}

for (const form of document.querySelectorAll("[data-passkey]")) {
  const problem = form.querySelector("[role=alert]");
  const credential = Object.assign(document.createElement("input"), { type: "hidden", name: "credential" });
  form.append(credential);
  form.addEventListener("submit", async (event) => {
    // A second passkey would take the place of the first on the device, and only the first is sent.
    if (form.ariaBusy === "true") return event.preventDefault();
    form.ariaBusy = "true";
    credential.value = "";
    if (event.submitter?.hasAttribute("data-without-passkey")) return;
    event.preventDefault();
    problem.hidden = true;
    try {
      credential.value = await askForPasskey(form);
      form.submit();
    } catch (error) {
      const known = {
        NotAllowedError: "No passkey was used. Try again, and confirm it on your device.",
        InvalidStateError: "This device has a passkey for your account already. Sign in with it, or use another device.",
      };
      problem.textContent = known[error.name] ?? error.message;
      problem.hidden = false;
      form.ariaBusy = null;
    }
  });
}
