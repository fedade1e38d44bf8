// Tasks for tests that need no media.

/** One that starts far in the future, so it connects to nothing. */
export function laterTask(id, more = {}) {
  const targets = ["first", "second", "third"]
    .map((name) => ({ name, url: "rtmp://127.0.0.1:9/live", key: id + name }));
  const source = { kind: "live", url: `rtmp://127.0.0.1:9/live/${id}` };
  return { id, source, targets, start_at: "2090-01-01T00:00:00Z", ...more };
}
