// The service and its peers, each on a loopback port of its own.

import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { connect, createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as pause } from "node:timers/promises";
import { promisify } from "node:util";

export const PATIENCE_MS = 60_000;
export const ADMIN_TOKEN = "browser-test-token-0123456789abcdef";
const RTMP_MODULE = process.env.NGINX_RTMP_MODULE ?? "/usr/lib/nginx/modules/ngx_rtmp_module.so";

/** Asks until `check` gives something, and returns that. */
export async function until(what, check) {
  const deadline = Date.now() + PATIENCE_MS;
  for (;;) {
    const result = await check();
    if (result) return result;
    if (Date.now() > deadline) throw new Error(`gave up waiting for ${what}`);
    await pause(50);
  }
}

export async function freePort() {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address();
  await once(server.close(), "close");
  return port;
}

function isListening(port) {
  const socket = connect(port, "127.0.0.1");
  return once(socket, "connect").then(() => true, () => false).finally(() => socket.destroy());
}

/** Runs a program in a new folder until the test ends. `argumentsIn` gets the folder. */
function run(test, program, argumentsIn, env = process.env) {
  const folder = mkdtempSync(join(tmpdir(), "relaymeter-browser-"));
  let child, exited, log = "";
  function start(more = []) {
    child = spawn(program, [...argumentsIn(folder), ...more], { env, stdio: ["ignore", "ignore", "pipe"] });
    child.stderr.on("data", (text) => (log += text));
    // The pipe closes only once the program's own children have ended too.
    exited = once(child, "close");
  }
  async function stop() {
    child.kill("SIGKILL");
    await exited;
  }
  start();
  test.after(() => stop().then(() => rmSync(folder, { recursive: true })));
  const listening = (port) => until(`${program} to listen`, () => {
    if (child.exitCode !== null) throw new Error(`${program} exited:\n${log}`);
    return isListening(port);
  });
  return { start, stop, listening, pid: () => child.pid };
}

export async function startService(test, variables = {}) {
  const port = await freePort();
  const url = `http://127.0.0.1:${port}`;
  const inherited = Object.entries(process.env).filter(([name]) => !name.startsWith("RELAYMETER_"));
  const service = run(test, process.env.RELAYMETER_BIN,
    (folder) => ["serve", "--listen", `127.0.0.1:${port}`, "--ingest-listen", "127.0.0.1:0", "--data-dir", folder],
    { ...Object.fromEntries(inherited), ...variables, RELAYMETER_ADMIN_TOKEN: ADMIN_TOKEN });
  await service.listening(port);

  async function api(method, path, body) {
    const headers = { "authorization": `Bearer ${ADMIN_TOKEN}`, "content-type": "application/json" };
    const response = await fetch(url + path, { method, headers, body: JSON.stringify(body) });
    const text = await response.text();
    if (!response.ok) throw new Error(`${method} ${path}: ${text}`);
    return text && JSON.parse(text);
  }

  /** Crashes the service, and starts it again in the same folder with more flags. */
  async function restart(flags) {
    await api("GET", "/readyz");
    await service.stop();
    service.start(flags);
    await service.listening(port);
  }
  /** Stops the process that answers requests until the returned function is called. */
  async function hang() {
    const { pid } = (await api("GET", "/v1/nodes")).items[0].processes.find(({ role }) => role === "controller");
    // The supervisor first, or it would replace the controller.
    const both = [service.pid(), pid];
    both.forEach((each) => process.kill(each, "SIGSTOP"));
    return () => both.toReversed().forEach((each) => process.kill(each, "SIGCONT"));
  }
  return { url, api, restart, hang, stop: service.stop };
}

/** An RTMP server with a test pattern at `source`, which also takes any key under `url`. */
export async function startRtmpServer(test) {
  const url = await startRtmpTarget(test);
  const encode = "-v error -re -f lavfi -i testsrc2=s=640x360:r=15 -f lavfi -i sine -c:v libx264 -preset ultrafast"
    + " -tune zerolatency -g 15 -b:v 900k -c:a aac -f flv";
  run(test, "ffmpeg", () => [...encode.split(" "), `${url}/source`]);

  /** Resolves once a second of video has been decoded from the key. */
  const receives = (key) => decode(`-i ${url}/${key} -map 0:v -frames:v 15 -f null -`);
  await receives("source");
  return { url, source: `${url}/source`, receives };
}

/** What ffmpeg writes with these options. */
export async function decode(options) {
  const limits = { timeout: PATIENCE_MS, killSignal: "SIGKILL", encoding: "buffer", maxBuffer: Infinity };
  return (await promisify(execFile)("ffmpeg", `-v error ${options}`.split(" "), limits)).stdout;
}

/** The URL of an RTMP server that takes any key. */
export async function startRtmpTarget(test) {
  const port = await freePort();
  await run(test, "nginx", (folder) => {
    writeFileSync(join(folder, "nginx.conf"), `
      load_module ${RTMP_MODULE};
      daemon off; master_process off; pid nginx.pid; error_log stderr;
      events {}
      rtmp { access_log off; server { listen 127.0.0.1:${port}; application live { live on; } } }`);
    return ["-p", folder, "-c", "nginx.conf", "-e", "stderr"];
  }).listening(port);
  return `rtmp://127.0.0.1:${port}/live`;
}
