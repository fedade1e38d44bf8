//! Getting qtdemux to play all of an MP4 file, by amending the index (`moov`) on its way there.

use std::sync::{Arc, OnceLock};

use bytes::{Buf, Bytes};
use gst::prelude::*;

use super::Body;
use crate::media::fault::Fault;

/// About a day of video. A larger index reaches the demuxer as it is.
const MAX_INDEX_BYTES: u64 = 64 << 20;
const LONGEST_HEADER_BYTES: usize = 16;
const SEVERAL_EDITS: &str =
    "its edits are not followed over HTTP, so what they cut is played too; set local, or re-encode it";

/// Reads a body so that its index comes as one chunk, as it does from a file.
pub struct IndexReader {
    /// Where the next box starts, until the index has gone by.
    next_box: Option<u64>,
}

impl IndexReader {
    pub fn new(body: &Body, is_mp4: bool) -> Self {
        Self { next_box: is_mp4.then(|| body.position()) }
    }

    pub async fn next(&mut self, body: &mut Body) -> Result<Option<Bytes>, Fault> {
        if let Some(at) = self.next_box.take_if(|at| *at == body.position()) {
            match header(body.peek(LONGEST_HEADER_BYTES).await?) {
                Some(([b'm', b'o', b'o', b'v'], _, size @ ..=MAX_INDEX_BYTES)) => {
                    body.peek(size as usize).await?;
                    return body.next_up_to(size).await;
                }
                other => self.next_box = other.and_then(|(_, _, size)| at.checked_add(size)),
            }
        }
        let to_next_box = self.next_box.and_then(|at| at.checked_sub(body.position()));
        body.next_up_to(to_next_box.unwrap_or(u64::MAX)).await
    }
}

/// `is_streamed` says that the demuxer is given the bytes in order, and cannot fetch them itself.
pub fn amend_index(demuxer: &gst::Element, is_streamed: bool, warn: impl Fn(&str) + Send + Sync + 'static) {
    let Some(input) = demuxer.static_pad("sink").and_then(|pad| pad.peer()) else { return };
    let end = Arc::new(OnceLock::new());
    let (found_end, kinds) =
        (end.clone(), gst::PadProbeType::BUFFER | gst::PadProbeType::PUSH | gst::PadProbeType::PULL);
    let is_index =
        |bytes: &[u8]| header(bytes).is_some_and(|(name, _, size)| name == *b"moov" && size == bytes.len() as u64);
    input.add_probe(kinds, move |_, probe| {
        let index = probe.buffer_mut().filter(|buffer| buffer.map_readable().is_ok_and(|bytes| is_index(&bytes)));
        if let Some(mut bytes) = index.and_then(|buffer| buffer.make_mut().map_writable().ok())
            && let Some(movie) = child(&mut bytes, b"moov")
            && let Some(ticks_a_second) = hide_length(movie)
            && is_streamed
            && child(movie, b"mvex").is_none()
        {
            let edits: Vec<_> = children(movie, b"trak").filter_map(open_end).collect();
            if edits.iter().any(|edits| edits.are_several) {
                warn(SEVERAL_EDITS);
            } else if edits.iter().any(|edits| edits.were_opened) {
                let ticks = edits.iter().map(|edits| edits.ticks).max().unwrap_or(0);
                let _ = found_end.set(gst::ClockTime::SECOND.mul_div_round(ticks, ticks_a_second));
            }
        }
        gst::PadProbeReturn::Ok
    });
    demuxer.connect_pad_added(move |_, pad| end.get().copied().flatten().into_iter().for_each(|end| end_at(pad, end)));
}

/// qtdemux compares the movie's length, which is after edits, with times from before them. It then ends a trimmed file
/// early by as much as was cut from its start. A length of zero means unknown, and the edit list still sets the end.
/// Returns the movie's time scale.
fn hide_length(movie: &mut [u8]) -> Option<u64> {
    let (ticks_a_second, length) = scale_and_length(child(movie, b"mvhd")?)?;
    length.fill(0);
    Some(ticks_a_second)
}

/// Of a movie's or a track's header.
fn scale_and_length(header: &mut [u8]) -> Option<(u64, &mut [u8])> {
    let time_bytes = if *header.first()? == 1 { 8 } else { 4 };
    let (scale, rest) = header.get_mut(4 + 2 * time_bytes..)?.split_first_chunk_mut()?;
    Some((Some(u32::from_be_bytes(*scale)).filter(|scale| *scale > 0)?.into(), rest.get_mut(..time_bytes)?))
}

struct Edits {
    /// Their length, on the movie's time scale.
    ticks: u64,
    /// More than a delay and one piece of the media.
    are_several: bool,
    were_opened: bool,
}

/// In a stream, qtdemux makes the same mistake with an edit's length, once the cut is over 2 s. Such an edit is given no
/// end, and [`end_at`] makes up for that.
fn open_end(track: &mut [u8]) -> Option<Edits> {
    let (ticks_a_second, _) = scale_and_length(child(child(track, b"mdia")?, b"mdhd")?)?;
    let (&mut [version, _, _, _, _, _, _, _], entries) =
        child(child(track, b"edts")?, b"elst")?.split_first_chunk_mut()?;
    let time_bytes = if version == 1 { 8 } else { 4 };
    let (mut edits, mut has_media) = (Edits { ticks: 0, are_several: false, were_opened: false }, false);
    for (at, entry) in entries.chunks_exact_mut(2 * time_bytes + 4).enumerate() {
        let mut fields = &*entry;
        let (ticks, start) = (fields.get_uint(time_bytes), fields.get_uint(time_bytes));
        let is_delay = entry[time_bytes] == 0xff;
        edits.ticks = edits.ticks.saturating_add(ticks);
        edits.are_several |= has_media || at > 1;
        has_media |= !is_delay;
        if !is_delay && ticks > 0 && start > ticks_a_second {
            // Adds 2^31 ticks, which is hours on any usual scale.
            entry[time_bytes - 4] |= 0x80;
            edits.were_opened = true;
        }
    }
    Some(edits)
}

fn end_at(track: &gst::Pad, end: gst::ClockTime) {
    track.add_probe(gst::PadProbeType::BUFFER, move |track, probe| {
        let time =
            probe.buffer().and_then(|buffer| buffer.dts_or_pts()).zip(track.sticky_event::<gst::event::Segment>(0));
        let time =
            time.and_then(|(time, event)| event.segment().downcast_ref::<gst::ClockTime>()?.to_stream_time(time));
        if let Some(next) = track.peer().filter(|_| time >= Some(end)) {
            next.send_event(gst::event::Eos::new());
        }
        gst::PadProbeReturn::Ok
    });
}

/// A box's name, the size of its header and its whole size.
fn header(mut bytes: &[u8]) -> Option<([u8; 4], usize, u64)> {
    let (size, name) = (bytes.try_get_u32().ok()?, bytes.try_get_u32().ok()?.to_be_bytes());
    let (header_bytes, size) = if size == 1 { (16, bytes.try_get_u64().ok()?) } else { (8, size.into()) };
    (size >= header_bytes as u64).then_some((name, header_bytes, size))
}

/// The contents of the boxes that have this name.
fn children<'a>(mut bytes: &'a mut [u8], wanted: &[u8; 4]) -> impl Iterator<Item = &'a mut [u8]> {
    let all = std::iter::from_fn(move || {
        let (name, header_bytes, size) = header(bytes)?;
        Some((name, &mut bytes.split_off_mut(..usize::try_from(size).ok()?)?[header_bytes..]))
    });
    all.filter(move |(name, _)| name == wanted).map(|(_, contents)| contents)
}

fn child<'a>(bytes: &'a mut [u8], wanted: &[u8; 4]) -> Option<&'a mut [u8]> {
    children(bytes, wanted).next()
}

/// Whether these are the first bytes of an MP4 file whose media comes before its index.
pub fn has_late_index(mut start: &[u8]) -> bool {
    while let Some(mut header) = start.get(..8) {
        match (header.get_u32() as usize, header) {
            (_, b"mdat") => return true,
            (size @ 8.., b"ftyp" | b"free" | b"skip" | b"wide" | b"uuid") => {
                start = start.get(size..).unwrap_or_default()
            }
            _ => break,
        }
    }
    false
}
