import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";

import { withConsole } from "./support/browser.js";
import { wallClock } from "./support/clock.js";
import { until } from "./support/processes.js";

const clock = wallClock(new Date("2041-04-01T09:00Z"));

const listPlan = (price) => `currency = "EUR"
fees.base = { price = "30", per = "month" }
charges.minutes = { meter = "task_time", measure = "duration", unit = "minute", price = "${price}" }
`;
const CONTRACT = `extends = "list"
monthly_minimum = "200"
discounts.partner = { percent = 10 }
`;
const YEN = `currency = "JPY"
charges.minutes = { meter = "task_time", measure = "duration", unit = "minute", price = "1.25" }
`;
const USAGE = `id;account;task;meter;start;end;quantity
1;church;Frühmesse;task_time;2041-04-01 06:00;2041-04-01 07:40;
2;stadium;match;task_time;2041-04-01 06:00;2041-04-01 08:00;
3;tokyo;news;task_time;2041-04-01 06:00;2041-04-01 06:07;
4;tokyo;news;snapshots;2041-04-01 06:00;;12
Total;;;;;;12
`;

test("a month for a prepaid, a contract and a foreign customer", withConsole(async (ui) => {
  const { page, api, field, press, follow, see } = ui;
  const inRow = (text, name) => page.getByRole("row").filter({ hasText: text }).first().getByRole("button", { name });
  async function finish(name) {
    await page.locator("dialog").getByRole("button", { name, exact: true }).click();
    await page.locator("dialog[open]").getByRole("button", { name, exact: true }).waitFor({ state: "detached" });
  }
  async function goTo(day) {
    clock.set(new Date(`${day}T09:00Z`));
    await ui.restart();
    await until("the days to close", async () => (await api("GET", `/v1/accounts/tokyo/bills/${day}`)).status === "open"
      && (await api("GET", "/v1/events?type=bill.closed&limit=1000")).items.filter(({ data }) =>
        Date.parse(data.day) === Date.parse(day) - 86_400_000).length === 4);
    await page.reload();
  }
  await ui.signIn();
  await follow("Plans");
  for (const [name, text] of [["list", listPlan("1")], ["contract", CONTRACT], ["yen", YEN]]) {
    await press("New plan");
    await field("Name").fill(name);
    await field("Plan file").fill(text);
    await finish("Save plan");
  }
  await press("New plan");
  await field("Name").fill("list");
  await press("Save plan");
  await see("The plan list exists already");
  await press("Cancel");
  await follow("Accounts");
  for (const [id, plan, limit] of [["church", "list", "0"], ["stadium", "contract", ""], ["tokyo", "yen", ""]]) {
    await press("New account");
    await field("Id").fill(id);
    await field("Plan").selectOption(plan);
    await field("Credit limit").fill(limit);
    await page.getByText("On its invoices").click();
    await field("Legal name").fill(`${id} & Co`);
    await field("Address").fill("1 High Street\nSometown");
    await finish("Create account");
  }
  await inRow("church", "Top up").click();
  await field("Amount in EUR").fill("50");
  await finish("Add to balance");

  await follow("church");
  await press("Import usage");
  await field("File").setInputFiles({ name: "april.csv", mimeType: "text/csv", buffer: Buffer.from(USAGE, "latin1") });
  await finish("Import");
  await see("4 records added", "dialog");
  await see("windows-1252", "dialog");
  await page.keyboard.press("Escape");
  await see("Over its credit limit");
  await ui.review("over-limit");

  // The price was meant to be a tenth of that.
  await goTo("2041-04-10");
  await follow("Plans");
  await see("Usage with no price");
  await inRow(/^list/, "Edit").click();
  await field("Plan file").fill(listPlan("0.1"));
  await finish("Save plan");
  await inRow(/^list/, "Reprice").click();
  await see("-90.00 EUR", "dialog");
  await field("Note").fill("A typing mistake");
  await ui.review("reprice");
  await finish("Post corrections");
  await ui.review("plans");

  await goTo("2041-05-02");
  await follow("Invoices");
  await press("Your details");
  await field("Name").fill("Relay Ltd");
  await field("Tax in percent").fill("19");
  await field("Days to pay").fill("14");
  await finish("Save details");
  await press("Issue invoices");
  await finish("Issue");
  await see("April 2041 has 3 invoices");
  await see("tokyo has usage with no price");
  for (const total of ["47.60 EUR", "238.00 EUR", "11 JPY"]) await see(total);
  await ui.review("invoices");

  await follow("Invoice 2");
  await see("Discount of 10%: partner");
  await ui.review("invoice");
  const printable = (await ui.download("Page to print")).content.toString();
  await press("Credit note");
  await field("Amount in EUR").fill("20");
  await field("Note").fill("An outage");
  await finish("Issue credit note");
  await see("-23.80 EUR");
  await follow("Accounts");
  await see("-180.00 EUR");
  await ui.review("accounts");

  const sheet = await page.context().browser().newPage();
  await sheet.setContent(printable);
  const path = process.env.SCREENSHOTS && join(process.env.SCREENSHOTS, "invoice.pdf");
  const pages = (await sheet.pdf({ preferCSSPageSize: true, path })).toString("latin1").match(/\/MediaBox \[.*?\]/g);
  assert.match(pages.join(), /^\/MediaBox \[0 0 59[45][.\d]* 84[12][.\d]*\]$/);
}, clock.variables));
