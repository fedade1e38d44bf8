// Reading the service's own HLS playlists.

/**
 * @typedef {{url: string, codecs: string, bandwidth: number, height: number}} Variant
 * @typedef {{url: string, start: number, end: number, isIndependent: boolean, header: string, era: string}} Piece
 *   A segment or a part of one. Within an era, the media's own times run on.
 * @typedef {{id: string, start: number, end: number, era: string, whole?: Piece, parts: Piece[]}} Segment
 * @typedef {{segments: Segment[], target: number, holdBack: number, next: number[] | null, hasEnded: boolean}} Listing
 */

/** @param {string} line @param {string} name */
const attribute = (line, name) => line.match(new RegExp(`[:,]${name}=(?:"([^"]*)"|([^,]*))`))?.slice(1).join("") ?? "";

/** The best first. @param {Response} response @returns {Promise<Variant[]>} */
export async function readVariants(response) {
  const lines = (await response.text()).split("\n");
  const variants = lines.flatMap((line, at) => line.startsWith("#EXT-X-STREAM-INF:") ? {
    url: new URL(lines[at + 1], response.url).href, codecs: attribute(line, "CODECS"),
    bandwidth: Number(attribute(line, "BANDWIDTH")), height: Number(attribute(line, "RESOLUTION").split("x")[1] ?? 0),
  } : []);
  return variants.sort((a, b) => b.height - a.height || b.bandwidth - a.bandwidth);
}

/**
 * Times are seconds on a line that goes on from the earlier listing's.
 * @param {Response} response @param {Listing} [earlier] @returns {Promise<Listing>}
 */
export async function readListing(response, earlier) {
  /** @type {Listing} */
  const listing = { segments: [], target: 2, holdBack: 0, next: null, hasEnded: false };
  const starts = new Map(earlier?.segments.map(({ id, start }) => [id, start]));
  let [number, breaks, header, length, time] = [0, 0, "", 0, earlier?.segments.at(-1)?.end ?? 0];

  function segment() {
    // A task that has started again may use the same numbers, and never the same header.
    const [id, era] = [`${header} ${number}`, `${header} ${breaks}`];
    if (listing.segments.at(-1)?.id !== id) {
      const start = starts.get(id) ?? time;
      listing.segments.push({ id, era, start, end: start, parts: [] });
    }
    return listing.segments[listing.segments.length - 1];
  }

  /** @param {string} name @param {number} start @param {number} end @param {boolean} isIndependent */
  function piece(name, start, end, isIndependent) {
    time = segment().end = end;
    return { url: new URL(name, response.url).href, start, end, isIndependent, header, era: segment().era };
  }

  for (const line of (await response.text()).split("\n").filter(Boolean)) {
    const [tag, value] = line.split(":");
    if (tag === "#EXT-X-TARGETDURATION") listing.target = Number(value);
    else if (tag === "#EXT-X-SERVER-CONTROL") listing.holdBack = Number(attribute(line, "PART-HOLD-BACK"));
    else if (tag === "#EXT-X-MEDIA-SEQUENCE") number = Number(value);
    else if (tag === "#EXT-X-DISCONTINUITY-SEQUENCE") breaks = Number(value);
    else if (tag === "#EXT-X-DISCONTINUITY") breaks++;
    else if (tag === "#EXT-X-MAP") header = new URL(attribute(line, "URI"), response.url).href;
    else if (tag === "#EXT-X-ENDLIST") listing.hasEnded = true;
    else if (tag === "#EXTINF") length = parseFloat(value);
    else if (tag === "#EXT-X-PRELOAD-HINT") {
      const last = listing.segments.at(-1);
      listing.next = [number, last && !last.whole ? last.parts.length : 0];
    } else if (tag === "#EXT-X-PART") {
      const { parts, end } = segment();
      const isIndependent = attribute(line, "INDEPENDENT") === "YES";
      parts.push(piece(attribute(line, "URI"), end, end + Number(attribute(line, "DURATION")), isIndependent));
    } else if (!line.startsWith("#")) {
      const own = segment();
      own.whole = piece(line, own.start, own.start + length, own.parts[0]?.isIndependent ?? true);
      number++;
    }
  }
  listing.holdBack ||= 3 * listing.target;
  return listing;
}
