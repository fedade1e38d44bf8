// Feeds one variant of a stream to a video element.

import { load, pause, Refusal } from "../lib/load.js";
import { readListing } from "./playlists.js";

/** @import { Listing, Piece, Variant } from "./playlists.js" */

const [AHEAD_SECONDS, BEHIND_SECONDS] = [15, 20];
/** Playlists give lengths in milliseconds. */
const NEARLY = 0.02;
const GLANCE_MS = 250;
/** A viewer who is live and this much too far behind plays a little faster, or jumps. */
const [HURRY_SECONDS, JUMP_SECONDS] = [0.5, 6];
/** A variant is too heavy once this many pieces running have each taken longer to fetch than to play. */
const SLOW_PIECES = 3;

export class TooHeavy extends Error {}

/** Where the content of an MP4 file's first box of this type begins. @param {ArrayBuffer} bytes @param {string} type */
function contentOf(bytes, type) {
  const at = new TextDecoder("latin1").decode(bytes.slice(0, 4096)).indexOf(type);
  const view = new DataView(bytes, at + 4);
  return { view, isWide: view.getUint8(0) === 1 };
}

/** A piece's first time by the media's own clock. @param {ArrayBuffer} header @param {ArrayBuffer} piece */
function ownStart(header, piece) {
  const [clock, time] = [contentOf(header, "mdhd"), contentOf(piece, "tfdt")];
  const ticks = time.isWide ? Number(time.view.getBigUint64(4)) : time.view.getUint32(4);
  return ticks / clock.view.getUint32(clock.isWide ? 20 : 12);
}

export class Feed {
  /** @type {Listing | undefined} */
  listing;
  /** Whether the viewer wants the newest, and not what they went back to. */
  isLive = true;
  /** How far the stream has been fed, or null if that must start afresh. @type {number | null} */
  #fed = null;
  #listedAt = 0;
  #wake = () => {};

  /** @param {HTMLVideoElement} video @param {Variant} variant @param {boolean} hasLighter */
  constructor(video, variant, hasLighter) {
    this.video = video;
    this.variant = variant;
    this.hasLighter = hasLighter;
  }

  /** Resolves at the end of the stream. @param {AbortSignal} signal */
  async run(signal) {
    const source = new MediaSource();
    this.video.src = URL.createObjectURL(source);
    await new Promise((resolve) => source.addEventListener("sourceopen", resolve, { once: true }));
    URL.revokeObjectURL(this.video.src);
    source.duration = Infinity;
    const buffer = source.addSourceBuffer(`video/mp4; codecs="${this.variant.codecs}"`);
    await Promise.all([this.#follow(source, signal), this.#feed(buffer, signal)]);
    source.endOfStream();
  }

  /** The times between which a viewer can choose. */
  span() {
    const { segments = [], holdBack = 0, hasEnded, target = 0 } = this.listing ?? {};
    const [start, end] = [segments[0]?.start ?? 0, segments.at(-1)?.end ?? 0];
    const passed = Math.min((performance.now() - this.#listedAt) / 1000, target, holdBack / 3);
    return { start, end: Math.max(start, hasEnded ? end : end + passed - holdBack) };
  }

  /** @param {number} time */
  goTo(time) {
    this.#fed = null;
    this.video.currentTime = time;
    this.#wake();
  }

  /** @param {MediaSource} source @param {AbortSignal} signal */
  async #follow(source, signal) {
    for (let url = new URL(this.variant.url); ;) {
      const [response, earlier] = [await load(url, signal), this.listing?.segments.at(-1)?.end];
      const { segments, next, target, hasEnded } = this.listing = await readListing(response, this.listing);
      const end = segments[segments.length - 1].end;
      if (end !== earlier) this.#listedAt = performance.now();
      source.setLiveSeekableRange(segments[0].start, end);
      this.#wake();
      if (hasEnded) return;
      url = new URL(response.url);
      ["_HLS_msn", "_HLS_part"].forEach((name, at) => next && url.searchParams.set(name, `${next[at]}`));
      if (!next || end === earlier) await pause(target * 500);
    }
  }

  /** @param {SourceBuffer} buffer @param {AbortSignal} signal */
  async #feed(buffer, signal) {
    /** @param {() => void} change */
    const apply = (change) => new Promise((resolve, reject) => {
      [buffer.onupdateend, buffer.onerror] = [resolve, reject];
      change();
    });
    let [era, slow, isFirst] = ["", 0, true];
    while (!signal.aborted) {
      if (this.listing && isFirst) {
        // The multivariant playlist names only the newest format.
        const { segments } = this.listing;
        const newest = segments.find((segment) => segment.era === segments[segments.length - 1].era);
        isFirst = false;
        this.goTo(Math.max(this.span().end, newest?.start ?? 0));
      }
      if (this.video.error) throw new Error("the stream cannot be decoded");
      this.#keepUp();
      const piece = this.#nextPiece();
      if (!piece && this.listing?.hasEnded) return;
      if (!piece || piece.start > this.video.currentTime + AHEAD_SECONDS) {
        await Promise.race([pause(GLANCE_MS), new Promise((resolve) => (this.#wake = () => resolve(0)))]);
        continue;
      }
      const began = performance.now();
      this.#fed = piece.end;
      const bytes = await load(piece.url, signal).then((response) => response.arrayBuffer(), (error) => {
        if (!(error instanceof Refusal && error.status === 404)) throw error;
      });
      if (!bytes) continue;
      slow = performance.now() - began > (piece.end - piece.start) * 1000 ? slow + 1 : 0;
      if (slow >= SLOW_PIECES && this.hasLighter) throw new TooHeavy();
      if (piece.era !== era) {
        const header = await (await load(piece.header, signal)).arrayBuffer();
        [era, buffer.timestampOffset] = [piece.era, piece.start - ownStart(header, bytes)];
        await apply(() => buffer.appendBuffer(header));
      }
      await apply(() => buffer.appendBuffer(bytes));
      const keptFrom = this.video.currentTime - BEHIND_SECONDS;
      const hasMuchMore = buffer.buffered.length && buffer.buffered.start(0) < keptFrom - BEHIND_SECONDS;
      if (hasMuchMore) await apply(() => buffer.remove(0, keptFrom));
    }
  }

  /** @returns {Piece | undefined} */
  #nextPiece() {
    const [segments, fed] = [this.listing?.segments ?? [], this.#fed];
    const pieces = segments.flatMap(({ whole, parts, start }) =>
      whole && !(parts.length && fed !== null && start < fed - NEARLY) ? whole : parts);
    if (fed !== null) return pieces.find(({ end }) => end > fed + NEARLY);
    return pieces.findLast(({ start, isIndependent }) => isIndependent && start <= this.video.currentTime) ?? pieces[0];
  }

  /** Steps over holes and what has left the window, and stays near the newest for a viewer who is live. */
  #keepUp() {
    const { video, video: { buffered, currentTime: time } } = this;
    if (!this.listing || video.paused) return;
    const starts = Array.from({ length: buffered.length }, (_, at) => buffered.start(at));
    const afterHole = starts.find((start) => start > time && start < (this.#fed ?? 0));
    const behind = this.isLive && !this.listing.hasEnded ? this.span().end - time : 0;
    const isStarved = video.readyState < video.HAVE_FUTURE_DATA;
    if (behind > JUMP_SECONDS) this.goTo(time + behind);
    else if (isStarved && time < this.span().start) this.goTo(this.span().start);
    else if (isStarved && afterHole) video.currentTime = afterHole + NEARLY;
    else if (behind > HURRY_SECONDS || behind <= 0) video.playbackRate = behind > 0 ? 1.05 : 1;
  }
}
