// Small files for a library.

import { execFile } from "node:child_process";
import { promisify } from "node:util";

import { ADMIN_TOKEN } from "./processes.js";

async function encode(options) {
  const all = `-v error ${options} -`.split(" ");
  return (await promisify(execFile)("ffmpeg", all, { encoding: "buffer", maxBuffer: Infinity })).stdout;
}

/** An MPEG-TS file with a tone. `pattern` is one of FFmpeg's, and `color` is black. */
export function clip(seconds, pattern = "testsrc2", size = "320x180") {
  return encode(`-f lavfi -i ${pattern}=s=${size}:r=10 -f lavfi -i sine -t ${seconds} -c:v libx264 -preset ultrafast`
    + " -g 10 -pix_fmt yuv420p -c:a aac -f mpegts");
}

export const still = () => encode("-f lavfi -i smptebars=s=320x180 -frames:v 1 -c:v png -f image2pipe");

export async function putFile(url, path, body) {
  const headers = { authorization: `Bearer ${ADMIN_TOKEN}` };
  const response = await fetch(`${url}/v1/media/${path}`, { method: "PUT", headers, body });
  if (!response.ok) throw new Error(`PUT ${path}: ${await response.text()}`);
}
