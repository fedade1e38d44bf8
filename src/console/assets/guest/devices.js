// A guest's camera and microphone: choosing them, and seeing that they work.

import { box, fill, h } from "../lib/dom.js";
import { field } from "../ui/form.js";

const LEVEL_MS = 100;
const NO_CAMERA = "none";

/** @type {Record<string, string>} */
const TROUBLES = {
  NotAllowedError: "The browser has blocked the camera or the microphone. Allow them, and reload this page.",
  NotFoundError: "No microphone was found. Connect one, and reload this page.",
  NotReadableError: "The camera or the microphone is in use by another program.",
};

/** @param {unknown} error */
export function troubleText(error) {
  if (!navigator.mediaDevices) return "Browsers offer the camera only over HTTPS. Ask the host for an https:// link.";
  return TROUBLES[error instanceof Error ? error.name : ""] ?? "The camera or the microphone cannot be opened.";
}

/** @param {{width: number, height: number}} size @param {() => void} onChoice */
export function deviceFields({ width, height }, onChoice) {
  const [camera, microphone] = [h("select", { onchange: onChoice }), h("select", { onchange: onChoice })];
  const level = h("meter", { min: 0, max: 1 });
  const element = box("row", field("Camera", camera), field("Microphone", microphone), field("Sound level", level));
  const sound = new AudioContext();
  const analyser = sound.createAnalyser();
  let stream = new MediaStream();

  setInterval(() => {
    const samples = new Float32Array(analyser.fftSize);
    analyser.getFloatTimeDomainData(samples);
    level.value = Math.sqrt(Math.max(...samples.map(Math.abs)));
  }, LEVEL_MS);
  // Some browsers start no sound before a click.
  addEventListener("click", () => sound.resume());

  /** @param {HTMLSelectElement} list @param {MediaDeviceKind} kind @param {MediaStreamTrack} [track] */
  async function offer(list, kind, track) {
    const devices = (await navigator.mediaDevices.enumerateDevices()).filter((device) => device.kind === kind);
    fill(list, devices.map(({ deviceId, label }) => h("option", { value: deviceId }, label || "Default")),
      list === camera && h("option", { value: NO_CAMERA }, "No camera"));
    list.value = track?.getSettings().deviceId ?? NO_CAMERA;
  }

  /** Opens what is chosen, in place of what was open. */
  async function open() {
    close();
    /** @param {HTMLSelectElement} list */
    const chosen = (list) => (list.value ? { deviceId: { exact: list.value } } : {});
    const audio = { ...chosen(microphone), echoCancellation: true };
    const video = camera.value !== NO_CAMERA && { ...chosen(camera), width, height, frameRate: 30 };
    // A guest whose camera is missing, blocked or busy can still be heard.
    stream = await navigator.mediaDevices.getUserMedia({ audio, video })
      .catch(() => navigator.mediaDevices.getUserMedia({ audio }));
    sound.createMediaStreamSource(stream).connect(analyser);
    await offer(camera, "videoinput", stream.getVideoTracks()[0]);
    await offer(microphone, "audioinput", stream.getAudioTracks()[0]);
    return stream;
  }

  const close = () => stream.getTracks().forEach((track) => track.stop());
  return { element, open, close };
}
