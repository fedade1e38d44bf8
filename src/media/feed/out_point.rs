//! Ending an item before its file does.

use futures_util::stream::try_unfold;

use crate::media::fault::Fault;
use crate::media::frames::{Raw, Tracks};
use crate::media::source::Reader;

/// A track that has not reached the end by when another is this far past it has stopped.
const OVERRUN_MS: i64 = 2000;

/// Pictures are cut in the order of decoding, so all that are sent can be decoded.
pub fn ending_after(reader: Reader, length_ms: i64) -> Reader {
    reader.through(|reader| {
        let cutter = Cutter { reader, length_ms, span_ms: None, has_ended: Tracks::default() };
        try_unfold(cutter, async |mut cutter| Ok(cutter.next().await?.map(|raw| (raw, cutter))))
    })
}

struct Cutter {
    reader: Reader,
    /// From the start of the present run.
    length_ms: i64,
    /// The times of that run's first and latest frames.
    span_ms: Option<(i64, i64)>,
    has_ended: Tracks<bool>,
}

impl Cutter {
    async fn next(&mut self) -> Result<Option<Raw>, Fault> {
        loop {
            let raw = self.reader.next().await?;
            match &raw {
                Some(Raw::Frame(frame)) => {
                    let first_ms = self.span_ms.map_or(frame.dts_ms, |(first_ms, _)| first_ms);
                    let past_ms = frame.dts_ms - first_ms - self.length_ms;
                    self.span_ms = Some((first_ms, frame.dts_ms));
                    self.has_ended.set(frame.track(), past_ms >= 0);
                    if past_ms >= OVERRUN_MS || self.has_ended.values().all(|has_ended| *has_ended) {
                        return Ok(None);
                    }
                    if past_ms >= 0 {
                        continue;
                    }
                }
                Some(Raw::Cut) => {
                    self.length_ms -= self.span_ms.take().map_or(0, |(first_ms, last_ms)| last_ms - first_ms)
                }
                Some(_) | None => {}
            }
            return Ok(raw);
        }
    }
}
