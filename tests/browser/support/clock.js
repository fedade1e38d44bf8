// A wall clock for the service that a test can move, through libfaketime.

import { existsSync, mkdtempSync, readdirSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { after } from "node:test";

/** `variables` go to `withConsole`. `set` takes an offset from the real time, such as `+3h`, or a moment. */
export function wallClock(start = "+0") {
  const folder = mkdtempSync(join(tmpdir(), "relaymeter-clock-"));
  const file = join(folder, "offset");
  after(() => rmSync(folder, { recursive: true }));

  function set(time) {
    const seconds = time instanceof Date && Math.round((time - Date.now()) / 1000);
    writeFileSync(`${file}.new`, seconds === false ? time : `${seconds < 0 ? "" : "+"}${seconds}`);
    renameSync(`${file}.new`, file);
  }
  set(start);
  const libraries = readdirSync("/usr/lib").map((name) => `/usr/lib/${name}/faketime/libfaketimeMT.so.1`);
  const variables = {
    LD_PRELOAD: libraries.find(existsSync), FAKETIME_TIMESTAMP_FILE: file, FAKETIME_NO_CACHE: "1",
    FAKETIME_DONT_FAKE_MONOTONIC: "1",
  };
  return { set, variables };
}
