//! The text of HLS playlists.

use std::fmt::{Result, Write};

use chrono::{DateTime, SecondsFormat};

use super::Window;
use super::cutter::PART_TARGET_MS;
use super::window::Segment;

/// Stands for a viewer's query at the end of each address, so that one text serves all.
pub const QUERY: char = '\0';
const START: &str = "#EXTM3U\n#EXT-X-VERSION:6\n";

/// The line of a multivariant playlist that describes a variant, once it has a segment.
pub fn stream_line(window: &Window) -> Option<String> {
    let header = &window.segments.iter().rfind(|segment| segment.is_whole)?.header;
    let alike = window.segments.iter().rev().filter(|segment| segment.is_whole);
    let alike = alike.take_while(|segment| std::sync::Arc::ptr_eq(&segment.header, header));
    let (bytes, ms) =
        alike.fold((0, 0), |(bytes, ms), segment| (bytes + segment.size as u64, ms + segment.duration_ms));
    let average = bytes * 8000 / ms.max(1) as u64;
    let (peak, codecs) = (window.peak_bits_a_second.max(average), &header.codecs);
    let size = header.size.map(|(width, height)| format!(",RESOLUTION={width}x{height}")).unwrap_or_default();
    Some(format!("#EXT-X-STREAM-INF:BANDWIDTH={peak},AVERAGE-BANDWIDTH={average},CODECS=\"{codecs}\"{size}"))
}

/// Of each variant's name and [`stream_line`].
pub fn multivariant(variants: &[(&str, String)]) -> String {
    variants.iter().fold(START.to_owned(), |text, (name, line)| format!("{text}{line}\n{name}.m3u8{QUERY}\n"))
}

pub fn media(variant: &str, window: &Window, is_over: bool) -> String {
    let mut text = START.to_owned();
    let _ = write_media(&mut text, &format!("{variant}.{}", window.run), window, is_over);
    text
}

fn write_media(text: &mut String, stem: &str, window: &Window, is_over: bool) -> Result {
    let (target, has_parts) = (window.target_seconds.unwrap_or(1), window.has_parts);
    writeln!(text, "#EXT-X-TARGETDURATION:{target}")?;
    if has_parts {
        let [part, hold_back] = [PART_TARGET_MS, 3 * PART_TARGET_MS].map(seconds);
        writeln!(text, "#EXT-X-SERVER-CONTROL:CAN-BLOCK-RELOAD=YES,PART-HOLD-BACK={hold_back}")?;
        writeln!(text, "#EXT-X-PART-INF:PART-TARGET={part}")?;
    }
    let (parts_from, mut before) = (window.first_within(3000 * target), None::<&Segment>);
    let is_listed = |segment: &&Segment| segment.number >= window.listed_from && (segment.is_whole || has_parts);
    for segment in window.segments.iter().filter(is_listed) {
        let number = segment.number;
        if before.is_none() {
            writeln!(
                text,
                "#EXT-X-MEDIA-SEQUENCE:{number}\n#EXT-X-DISCONTINUITY-SEQUENCE:{}",
                segment.discontinuities
            )?;
        }
        let is_break = before.is_some_and(|before| before.discontinuities != segment.discontinuities);
        if is_break {
            writeln!(text, "#EXT-X-DISCONTINUITY")?;
        }
        if before.is_none() || is_break {
            writeln!(text, "#EXT-X-MAP:URI=\"{stem}.{}.mp4{QUERY}\"", segment.header_number)?;
        }
        if is_break || before.is_none_or(|before| before.start_ms + before.duration_ms != segment.start_ms) {
            let time = DateTime::from_timestamp_millis(segment.start_ms).unwrap_or_default();
            writeln!(text, "#EXT-X-PROGRAM-DATE-TIME:{}", time.to_rfc3339_opts(SecondsFormat::Millis, true))?;
        }
        // One that was cut before low latency was turned on is all one part.
        let is_uncut = segment.is_whole && segment.parts.len() == 1 && segment.duration_ms > PART_TARGET_MS;
        for (index, part) in segment.parts.iter().enumerate().filter(|_| has_parts && number >= parts_from && !is_uncut)
        {
            let (length, mark) = (seconds(part.duration_ms), if part.is_independent { ",INDEPENDENT=YES" } else { "" });
            writeln!(text, "#EXT-X-PART:DURATION={length},URI=\"{stem}.{number}.{index}.m4s{QUERY}\"{mark}")?;
        }
        if segment.is_whole {
            writeln!(text, "#EXTINF:{},\n{stem}.{number}.m4s{QUERY}", seconds(segment.duration_ms))?;
        }
        before = Some(segment);
    }
    if is_over {
        writeln!(text, "#EXT-X-ENDLIST")?;
    } else if has_parts {
        let (number, index) = window.next_part();
        writeln!(text, "#EXT-X-PRELOAD-HINT:TYPE=PART,URI=\"{stem}.{number}.{index}.m4s{QUERY}\"")?;
    }
    Ok(())
}

fn seconds(ms: i64) -> String {
    format!("{}.{:03}", ms / 1000, ms % 1000)
}
