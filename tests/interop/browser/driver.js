// Headless Chromium for pytest: one JSON line in, one out, on the Unix socket that the argument names.
import { hash, X509Certificate } from "node:crypto";
import { readFileSync } from "node:fs";
import { createServer } from "node:net";
import { createInterface } from "node:readline";
import { chromium } from "playwright-core";

import { inspect } from "./inspect.js";

function trusting(path) {
  const key = new X509Certificate(readFileSync(path)).publicKey.export({ type: "spki", format: "der" });
  return `--ignore-certificate-errors-spki-list=${hash("sha256", key, "base64")}`;
}

const { TRUSTED_CERTIFICATE } = process.env;
const browser = await chromium.launch({
  executablePath: process.env.CHROMIUM,
  args: [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    // No page can reach beyond loopback.
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    ...(TRUSTED_CERTIFICATE ? [trusting(TRUSTED_CERTIFICATE)] : []),
  ],
});

/** A visitor with cookies of their own. Each command acts on the window that is in front. */
async function newVisitor() {
  const context = await browser.newContext({ viewport: { width: 1280, height: 800 } });
  context.setDefaultTimeout(30_000);
  const main = await context.newPage();
  const complaints = [];
  let [page, confirms, popup] = [main, true, null];

  main.on("pageerror", (error) => complaints.push(error.message));
  main.on("dialog", (dialog) => (confirms ? dialog.accept() : dialog.dismiss()));
  main.on("popup", (opened) => (popup = opened));
  context.on("console", (message) => {
    const [text, { url }] = [message.text(), message.location()];
    // Chromium also logs the 4xx of a page that shows an error, and oidc-provider's lack of an icon.
    const isExpected = /status of 4\d\d/.test(text) && !/\.(css|js|svg)$/.test(url);
    if (["error", "warning"].includes(message.type()) && !isExpected) complaints.push(`${text} at ${url}`);
  });

  return {
    open: async (url) => (await page.goto(url)).status(),
    async locator(selector, method, ...values) {
      const result = await page.locator(selector)[method](...values);
      // The popup may close itself first.
      await page.waitForLoadState().catch((error) => page.isClosed() || Promise.reject(error));
      return result;
    },
    field: (label, method, ...values) => page.getByLabel(label, { exact: true })[method](...values),
    press: (key) => page.keyboard.press(key),
    type: (text) => page.keyboard.type(text),
    rows: (selector) =>
      page.locator(selector).evaluateAll((rows) => rows.map((row) => [...row.cells].map((cell) => cell.innerText))),
    confirm: (answer) => (confirms = answer),
    async enterPopup() {
      page = popup ?? (await main.waitForEvent("popup"));
    },
    async leavePopup(closes) {
      if (closes && !page.isClosed()) await page.waitForEvent("close");
      [page, popup] = [main, null];
    },
    html: () => page.content(),
    forget: (name) => context.clearCookies({ name }),
    cookies: () => context.cookies(),
    inspect: (stem) => inspect(page, stem),
    takeComplaints: () => complaints.splice(0),
    close: () => context.close(),
  };
}

createServer(async (socket) => {
  const visitor = await newVisitor();
  for await (const line of createInterface(socket)) {
    const [command, ...values] = JSON.parse(line);
    try {
      socket.write(JSON.stringify({ result: (await visitor[command](...values)) ?? null }) + "\n");
    } catch (error) {
      socket.write(JSON.stringify({ error: error.message }) + "\n");
    }
  }
}).listen(process.argv[2], () => console.error("listening"));

process.on("SIGTERM", () => browser.close().then(() => process.exit()));
