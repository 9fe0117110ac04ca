// Looks at the status page in Chromium. tests/e2e/http/page.rs starts a daemon for each scene and runs
// `node browse.js SCENE URL SCREENSHOT_DIR [TOKEN NAME...]`. CHROMIUM names the browser, if it is not on the PATH.

import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { chromium } from "playwright-core";

/** @typedef {import("playwright-core").Page} Page */

const [scene = "", url = "", directory = ".", token, ...names] = process.argv.slice(2);

/** @type {(page: Page, selector: string, text: string | RegExp) => Promise<void>} */
const sees = (page, selector, text) => page.locator(selector).filter({ hasText: text }).first().waitFor();

/** @type {(page: Page, name: string) => Promise<unknown>} */
const photograph = (page, name) => page.screenshot({ path: join(directory, `${name}.png`), fullPage: true });

/** @param {Page} page */
async function fitsItsWindow(page) {
  assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth), "it scrolls sideways");
}

/** @type {Record<string, (page: Page) => Promise<void>>} */
const scenes = {
  async working(page) {
    await sees(page, "#risk", /If 3 of 131 nodes fail together/);
    await sees(page, "#risk", /a loss in a year: \d.* and \d.*%, against \d.* and \d.*%/);
    await sees(page, "#health", "Needs attention");
    await sees(page, "#problems", "store-b12");
    await sees(page, "#figures", "98,000");
    await sees(page, "#moves", "drain");
    assert.equal(await page.locator(".domain").count(), 4);
    assert.equal(await page.locator("#domains .cell").count(), 132);
    for (const part of [".cell.down", ".cell.draining", ".cell.extra", ".cell.supplementary", "g.ours circle"]) {
      assert.ok(await page.locator(`:is(#domains, #groups, #risk) ${part}`).count(), part);
    }
    await photograph(page, "light");
    await page.emulateMedia({ colorScheme: "dark" });
    await photograph(page, "dark");

    await page.locator('#domains [data-node="store-a3"]').click();
    await sees(page, "#found tbody tr:first-child", /^store-a3active/);
    await page.getByRole("link", { name: "scratch" }).click();
    await sees(page, "#groups-title", /24 of/);
    await page.setViewportSize({ width: 380, height: 800 });
    await photograph(page, "phone");
  },

  async hostile(page) {
    const shown = names.map((name) => name.replace("\u202e", "\\u{202e}").replace("\n\x1b", "\\u{a}\\u{1b}"));
    assert.equal(shown.length, 6);
    await sees(page, "#moves td:nth-child(6)", shown[0] ?? "");
    assert.deepEqual((await page.locator(".domain > strong").allTextContents()).sort(), shown.toSorted());
    for (const name of shown) {
      await page.locator("#pools a").getByText(name, { exact: true }).click();
      await sees(page, '#pools [aria-current="true"]', name);
      await sees(page, "#risk", "fail together");
    }
    await page.locator("#search").fill("zone=");
    assert.deepEqual((await page.locator("#found td:first-child").allTextContents()).sort(), shown.toSorted());
    assert.equal(await page.locator("main :is(img, script)").count(), 0);
    assert.ok(await page.locator("#controls").isHidden(), "a reader has controls");
    await photograph(page, "hostile");
  },

  async controls(page) {
    /** @type {(name: string) => Promise<void>} */
    const press = (name) => page.getByRole("button", { name, exact: true }).click();
    await sees(page, "#moves", "add replica");
    await sees(page, "#move-settings", /^Running.*4 from a source.*at any time/);
    await press("Pause");
    await sees(page, "#waiting", /add replica.*moves to be resumed.*copyset moves resume/);
    await press("Pause and cancel");
    await sees(page, "#outcome", /Withdrew [1-9]\d* planned copies/);
    await sees(page, "#moves", "Nothing is moving");

    await page.locator("#per-source").fill("2");
    await press("Set the copies per source");
    await sees(page, "#move-settings", /^Paused and cancelled.*2 from a source/);

    const markup = "<img src=x onerror=alert(1)>";
    await page.locator("#window").fill(markup);
    await press("Set the window");
    await sees(page, "#outcome.critical", markup);
    assert.equal(await page.locator("main img").count(), 0);
    await page.locator("#window").fill("22:00-06:00 Europe/Berlin");
    await page.waitForResponse(/pool\.json/);
    await page.waitForRequest(/cluster\.json/);
    await page.locator("#window").press("Enter");
    await sees(page, "#move-settings", "in the window 22:00-06:00 Europe/Berlin");
    await photograph(page, "controls");

    await page.locator("#window").fill("");
    await press("Set the window");
    await sees(page, "#move-settings", "at any time");
    await press("Resume");
    await sees(page, "#moves", "add replica");
    await page.setViewportSize({ width: 380, height: 800 });
  },

  async large(page) {
    await sees(page, "#risk", /If 50 of 5,000 nodes/);
    await sees(page, "#risk", "For a yearly figure, serve with");
    assert.equal(await page.locator("#domains .cell").count(), 5000);
    await photograph(page, "large");
    const session = await page.context().newCDPSession(page);
    await session.send("Performance.enable", { timeDomain: "threadTicks" });
    const busy = async () =>
      (await session.send("Performance.getMetrics")).metrics.find(({ name }) => name === "TaskDuration")?.value ?? 0;
    const start = await busy();
    await page.locator("#search").fill("e987");
    await sees(page, "#found-title", "1 node found");
    const searched = await busy();
    await page.waitForResponse(/pool\.json/);
    await page.waitForRequest(/cluster\.json/);
    console.log(`CPU seconds: a search ${searched - start}, a refresh ${(await busy()) - searched}`);
    assert.equal(await page.locator("#search").inputValue(), "e987");
    assert.ok(await page.locator(".group:first-child .chosen").count());
    await page.locator("#more-groups").click();
    assert.ok((await page.locator(".group").count()) > 200);
  },

  async empty(page) {
    await sees(page, "#domains", "no nodes");
    await sees(page, "#risk", "nothing to lose");
    await photograph(page, "empty");
    await page.route(/\.json/, (route) => route.abort());
    await sees(page, "#outage", "does not answer");
    await sees(page, "#health", "No current view");
    await page.unrouteAll();
    await sees(page, "#health", "Healthy");
    assert.ok(await page.locator("#outage").isHidden());
  },
};

const onPath = (process.env.PATH ?? "").split(delimiter).map((folder) => join(folder, "chromium"));
const browser = await chromium.launch({
  executablePath: process.env.CHROMIUM ?? onPath.find(existsSync),
  args: ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"],
});
try {
  const page = await browser.newPage({
    viewport: { width: 1280, height: 900 },
    ignoreHTTPSErrors: true,
    httpCredentials: token ? { username: "anyone", password: token } : undefined,
  });
  page.setDefaultTimeout(90000);
  /** @type {string[]} */
  const faults = [];
  page.on("pageerror", (error) => faults.push(String(error)));
  page.on("dialog", (dialog) => faults.push(`a dialog: ${dialog.message()}`));
  page.on("request", (request) => request.url().startsWith(url) || faults.push(`a request for ${request.url()}`));
  // Chromium logs the requests that a scene has fail on purpose.
  const expected = scene === "controls" ? "status of 400" : "net::ERR_FAILED";
  page.on("console", (line) => line.text().includes(expected) || faults.push(line.text()));
  await page.goto(url);
  const play = scenes[scene];
  assert.ok(play, `no scene ${scene}`);
  await play(page).finally(() => assert.deepEqual(faults, []));
  await fitsItsWindow(page);
} finally {
  await browser.close();
}
