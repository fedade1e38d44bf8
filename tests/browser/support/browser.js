// A page in headless Chromium, watched for anything that a user should never meet.

import assert from "node:assert/strict";
import { readFile } from "node:fs/promises";
import { createRequire } from "node:module";
import { join } from "node:path";

import { ADMIN_TOKEN, PATIENCE_MS, startService } from "./processes.js";

// Unlike `import`, `require` looks in NODE_PATH.
const { chromium } = createRequire(import.meta.url)("playwright-core");

export function launch(flags = []) {
  // WebRTC uses loopback, and announces nothing on the network.
  const webrtc = ["--allow-loopback-in-peer-connection", "--disable-features=WebRtcHideLocalIpsWithMdns"];
  const args = ["--disable-gpu", "--disable-quic", ...webrtc, ...flags];
  return chromium.launch({ executablePath: process.env.CHROMIUM, args });
}

/**
 * Runs `scenario` with a new service and a page of it. It fails on any console error, uncaught exception, violation
 * of the security policy or request to another origin. Chromium logs each refused request as an error, so a scenario
 * that provokes one names it with `expectError`. `variables` are added to the service's environment.
 */
export function withConsole(scenario, variables = {}) {
  return async (test) => {
    const service = await startService(test, variables);
    const browser = await launch();
    try {
      const context = await browser.newContext({
        baseURL: service.url, viewport: { width: 1280, height: 800 }, locale: "en-GB", timezoneId: "Europe/Berlin",
      });
      const page = await context.newPage();
      page.setDefaultTimeout(PATIENCE_MS);
      const faults = await watch(page, service.url);
      const expected = [];
      await scenario({ test, ...service, ...actionsOn(page), page, expectError: (pattern) => expected.push(pattern) })
        .catch(async (error) => {
          const text = (await page.locator("body").innerText()).replaceAll(/\s+/g, " ");
          test.diagnostic([...faults, `The page read: ${text}`].join("\n"));
          throw error;
        });
      assert.deepEqual(faults.filter((fault) => !expected.some((pattern) => pattern.test(fault))), []);
    } finally {
      await browser.close();
    }
  };
}

export async function watch(page, origin) {
  const faults = [];
  page.on("console", (line) => line.type() === "error" && faults.push(`${line.text()} ${line.location().url}`));
  page.on("pageerror", (error) => faults.push(error.stack));
  page.on("request", (request) => {
    const url = new URL(request.url());
    // Chromium's own controls use `data:` icons.
    if (url.origin !== origin && url.protocol !== "data:") faults.push(`request to ${url}`);
  });
  await page.addInitScript(() => {
    addEventListener("securitypolicyviolation", (event) => console.error(`violates ${event.violatedDirective}`));
  });
  return faults;
}

export function actionsOn(page) {
  const button = (name) => page.getByRole("button", { name, exact: true });
  const field = (label) => page.getByLabel(label, { exact: true });
  return {
    button,
    field,
    press: (name) => button(name).click(),
    follow: (name) => page.getByRole("link", { name, exact: true }).first().click(),
    see: (text, within = "body") => page.locator(within).getByText(text).filter({ visible: true }).first().waitFor(),

    async signIn(token = ADMIN_TOKEN) {
      await page.goto("/");
      await field("API token").fill(token);
      await page.keyboard.press("Enter");
      await page.getByRole("heading", { name: "Tasks" }).waitFor();
    },

    async download(name) {
      const [file] = await Promise.all([page.waitForEvent("download"), button(name).first().click()]);
      return { name: file.suggestedFilename(), content: await readFile(await file.path()) };
    },

    /** Checks that the page fits a phone's width, and saves pictures of it if asked to. */
    async review(name) {
      const desk = page.viewportSize();
      const looks = [["dark", desk, "dark"], ["phone", { width: 375, height: 740 }, "light"], ["light", desk, "light"]];
      for (const [look, size, colorScheme] of looks) {
        await page.setViewportSize(size);
        await page.emulateMedia({ colorScheme });
        await page.waitForFunction(() => document.documentElement.scrollWidth <= innerWidth
          && [...document.querySelectorAll(".chart > svg")]
            .every((chart) => chart.clientWidth === chart.parentElement.clientWidth));
        const folder = process.env.SCREENSHOTS;
        if (!folder) continue;
        await page.evaluate(() => scrollTo(0, 0));
        await page.screenshot({ path: join(folder, `${name}-${look}.png`), fullPage: true });
      }
    },
  };
}
