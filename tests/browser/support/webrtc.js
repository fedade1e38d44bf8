// Browsers with a camera and a microphone, which talk only to the service.

import { execFile } from "node:child_process";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { promisify } from "node:util";

import { actionsOn, launch, watch } from "./browser.js";
import { PATIENCE_MS } from "./processes.js";

export const WITH_WEBRTC = { RELAYMETER_WEBRTC_LISTEN: "127.0.0.1:0" };

/** A page whose camera shows one colour, and whose microphone hears a tone that comes and goes, as speech does. */
export async function personPage({ test, url }, colour, hertz) {
  const folder = mkdtempSync(join(tmpdir(), "relaymeter-camera-"));
  const [camera, microphone] = [join(folder, "camera.y4m"), join(folder, "microphone.wav")];
  const inputs = `-f lavfi -i color=${colour}:s=320x180:r=15:d=1`
    + ` -f lavfi -i aevalsrc=0.4*sin(2*PI*${hertz}*t)*sin(4*PI*t):d=2:s=48000`;
  await promisify(execFile)("ffmpeg", `-v error ${inputs} -map 0 ${camera} -map 1 ${microphone}`.split(" "));
  const browser = await launch([
    "--use-fake-ui-for-media-stream", "--use-fake-device-for-media-stream",
    `--use-file-for-fake-video-capture=${camera}`, `--use-file-for-fake-audio-capture=${microphone}`,
  ]);
  test.after(() => browser.close().then(() => rmSync(folder, { recursive: true })));
  const page = await browser.newPage({ viewport: { width: 1000, height: 760 } });
  page.setDefaultTimeout(PATIENCE_MS);
  return { page, faults: await watch(page, url), ...actionsOn(page) };
}

/** Has a page of the service publish over WHIP: its camera, or else its canvas. */
export function publish(page, key, codec) {
  return page.evaluate(async ([key, codec]) => {
    const { runSession } = await import("/assets/lib/webrtc.js");
    const stream = document.querySelector("canvas")?.captureStream()
      ?? await navigator.mediaDevices.getUserMedia({ video: true, audio: true });
    window.publishing = new AbortController();
    runSession("/whip", { authorization: `Bearer ${key}` }, window.publishing.signal, (connection) => {
      for (const track of stream.getTracks()) {
        const line = connection.addTransceiver(track, { direction: "sendonly", streams: [stream] });
        if (track.kind === "audio") continue;
        track.contentHint = "detail";
        line.setCodecPreferences(RTCRtpSender.getCapabilities("video").codecs
          .filter(({ mimeType }) => [`video/${codec}`, "video/rtx"].includes(mimeType)));
      }
    });
  }, [key, codec]);
}

export function colourName(pixel) {
  return ["red", "lime", "blue"].filter((_, at) => pixel[at] > 160).join("+");
}

/** The colour in the middle of each video that the selector finds. */
export async function coloursOn(page, selector) {
  const pixels = await page.locator(selector).evaluateAll((videos) => videos.map((video) => {
    const canvas = new OffscreenCanvas(9, 9).getContext("2d");
    canvas.drawImage(video, 0, 0, 9, 9);
    return [...canvas.getImageData(4, 4, 1, 1).data];
  }));
  return pixels.map(colourName).sort();
}

/** Which of the tones are in half a second of sound, as 48 kHz samples. */
export function tonesIn(samples, tones) {
  const strength = (hertz) => {
    let loudest = 0;
    for (let from = 0; from + 2400 <= samples.length; from += 2400) {
      const sum = (wave) => samples.slice(from, from + 2400)
        .reduce((total, value, at) => total + value * wave(2 * Math.PI * hertz * at / 48_000), 0);
      loudest = Math.max(loudest, Math.hypot(sum(Math.sin), sum(Math.cos)) / 1200);
    }
    return loudest;
  };
  return tones.filter((hertz) => strength(hertz) > 0.01);
}

/** What the page's unmuted videos play. */
export function soundOn(page) {
  return page.evaluate(async () => {
    const sound = new AudioContext({ sampleRate: 48_000 });
    const analyser = new AnalyserNode(sound, { fftSize: 32_768 });
    for (const video of document.querySelectorAll("video")) {
      if (video.muted || video.paused || !video.srcObject.getAudioTracks().length) continue;
      sound.createMediaStreamSource(video.srcObject).connect(analyser);
    }
    while (sound.currentTime < 0.7) await new Promise((resolve) => setTimeout(resolve, 50));
    const samples = new Float32Array(analyser.fftSize);
    analyser.getFloatTimeDomainData(samples);
    await sound.close();
    return [...samples];
  });
}
