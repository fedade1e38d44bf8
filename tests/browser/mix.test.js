import assert from "node:assert/strict";
import { test } from "node:test";

import { withConsole } from "./support/browser.js";
import { putFile, still } from "./support/media.js";
import { until } from "./support/processes.js";

test("a mix is made in the form, and arranged over its picture", withConsole(async (ui) => {
  const { page, url, api, field, press, follow, see } = ui;
  await putFile(url, "bars.png", await still());
  await ui.signIn();
  ui.expectError(/404.*\/preview|422/);
  await page.keyboard.press("n");
  await field("Kind").selectOption("mix");
  await field("Size").selectOption("640x360");
  await press("Add input");
  await ui.button("Remove input").first().click();
  const [slide, guest] = [0, 1].map((at) => page.getByRole("group", { name: "Input", exact: true }).nth(at));
  await slide.getByLabel("Input name").fill("slide");
  await slide.getByLabel("Label", { exact: true }).fill("<b>Slides</b>");
  await slide.getByLabel("Kind").selectOption("image");
  await slide.getByLabel("Image", { exact: true }).fill("bars.png");
  await guest.getByLabel("Source URL").fill("rtmp://127.0.0.1:9/live/guest?key=a-secret");
  await guest.getByLabel("Input name").fill("slide");
  await field("Let viewers watch (HLS)").check();
  await press("Create task");
  await guest.getByText("Is another input's").waitFor();
  await guest.getByLabel("Input name").fill("guest");
  await ui.review("mix-form");
  await press("Create task");
  await see("Mix of 2 inputs");
  await page.locator(".stage img").waitFor();
  await see("No media");
  await ui.review("mix");

  const { id } = (await api("GET", "/v1/tasks")).items[0];
  const inputs = async () => (await api("GET", `/v1/tasks/${id}/inputs`)).items;
  const has = (at, wanted) => until(JSON.stringify(wanted), async () => {
    const input = (await inputs())[at];
    return Object.entries(wanted).every(([name, value]) => JSON.stringify(input[name]) === JSON.stringify(value));
  });
  const frame = page.getByRole("group", { name: "Box of guest" });
  const whole = await page.locator(".layout-editor").boundingBox();
  async function drag(from, to) {
    const point = ([x, y]) => [whole.x + whole.width * x / 100, whole.y + whole.height * y / 100];
    await page.mouse.move(...point(from));
    await page.mouse.down();
    await page.mouse.move(...point(to));
    await page.mouse.up();
  }
  await drag([98.5, 97.5], [78.5, 37.5]);
  await has(1, { place: { x: 50, y: 0, width: 30, height: 40 } });
  await drag([60, 20], [40, 70]);
  await frame.press("ArrowLeft");
  await has(1, { place: { x: 29, y: 50, width: 30, height: 40 } });
  await has(0, { place: { x: 0, y: 0, width: 50, height: 100 } });

  await press("Mute guest");
  await field("Volume of slide").selectOption("0.5");
  await has(1, { mute: true });
  await has(0, { volume: 0.5 });
  await press("Picture in picture");
  await has(0, { place: { x: 0, y: 0, width: 100, height: 100 } });

  await follow("Edit");
  await guest.getByLabel("Label", { exact: true }).fill("Guest");
  await press("Save changes");
  await has(1, { label: "Guest", mute: true });
  assert.doesNotMatch(JSON.stringify(await inputs()), /a-secret/);
}));
