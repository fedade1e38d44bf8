//! The segments of one variant that viewers can still ask for.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;

use super::{Piece, Shelved};
use crate::media::formats::fmp4::Header;

/// Numbers start from the quarter seconds since this time, so that they go on rising when a task starts again elsewhere.
const NUMBERING_FROM_MS: i64 = 1_767_225_600_000;
/// A segment that has left the playlist stays for as long again, for players that had just read that, up to this.
const LONGEST_GRACE_MS: i64 = 60_000;
/// The window shrinks rather than take more.
const MAX_MEMORY_BYTES: usize = 512 << 20;
/// Older segments that are still listed go to the disk.
const IN_MEMORY_MS: i64 = 60_000;
/// A segment's time of day follows from the one before, unless that is this far off, as after an outage.
const CLOCK_SLACK_MS: i64 = 2000;

pub struct Window {
    /// In every name, so that no cache takes one run's segment for another's.
    pub run: String,
    pub target_seconds: Option<i64>,
    pub length_ms: i64,
    pub has_parts: bool,
    pub(super) segments: VecDeque<Segment>,
    /// The number of the first that is listed.
    pub(super) listed_from: u64,
    first_number: u64,
    /// How many discontinuities the task's variants have had. Each must show as many as the others.
    breaks: Arc<AtomicU64>,
    /// The highest bitrate of any segment in the present format.
    pub(super) peak_bits_a_second: u64,
}

pub(super) struct Segment {
    pub number: u64,
    pub header: Arc<Header>,
    /// That of the first segment which had this header.
    pub header_number: u64,
    pub discontinuities: u64,
    pub start_ms: i64,
    pub duration_ms: i64,
    pub size: usize,
    pub parts: Vec<Part>,
    pub is_whole: bool,
    /// Once it has all of its parts: how many discontinuities the next has.
    next_discontinuities: Option<u64>,
    shelved: Option<Shelved>,
}

pub(super) struct Part {
    bytes: Bytes,
    pub duration_ms: i64,
    pub is_independent: bool,
}

pub enum Content {
    InMemory(Vec<Bytes>),
    OnDisk(Shelved),
}

pub enum Found<T> {
    Here(T),
    /// It is the next to come.
    Soon,
    Never,
}

impl Window {
    /// `now_ms` is the time of day.
    pub fn new(run: String, now_ms: i64, breaks: Arc<AtomicU64>) -> Self {
        let first_number = ((now_ms - NUMBERING_FROM_MS) / 250).max(0) as u64;
        breaks.compare_exchange(0, first_number, Ordering::Relaxed, Ordering::Relaxed).ok();
        Self {
            run,
            target_seconds: None,
            length_ms: 0,
            has_parts: false,
            segments: VecDeque::new(),
            listed_from: first_number,
            first_number,
            breaks,
            peak_bits_a_second: 0,
        }
    }

    pub fn add(&mut self, piece: Piece, now_ms: i64) {
        let Piece { header, bytes, duration_ms, is_independent, ends_segment, ends_run } = piece;
        if self
            .segments
            .back()
            .is_none_or(|last| last.next_discontinuities.is_some() || !Arc::ptr_eq(&last.header, &header))
        {
            self.open_segment(header, now_ms - duration_ms);
        }
        let Some(segment) = self.segments.back_mut() else { return };
        (segment.duration_ms, segment.size) = (segment.duration_ms + duration_ms, segment.size + bytes.len());
        segment.parts.push(Part { bytes, duration_ms, is_independent });
        if ends_segment {
            let is_break = ends_run || segment.discontinuities < self.breaks.load(Ordering::Relaxed);
            let next = *segment.next_discontinuities.insert(segment.discontinuities + u64::from(is_break));
            self.breaks.fetch_max(next, Ordering::Relaxed);
            // hls.js gives up if a segment that a playlist has hinted at then comes after a discontinuity.
            segment.is_whole = !(is_break && self.has_parts);
            // A very short one is mostly its keyframe, and says nothing of the stream.
            let counted_ms = segment.duration_ms.max(self.target_seconds.unwrap_or(1) * 500);
            self.peak_bits_a_second = self.peak_bits_a_second.max(segment.size as u64 * 8000 / counted_ms as u64);
            self.slide();
        }
    }

    fn open_segment(&mut self, header: Arc<Header>, start_ms: i64) {
        let (number, of_all) = (self.next_number(), self.breaks.load(Ordering::Relaxed));
        let (mut header_number, mut discontinuities, mut start_ms) = (number, of_all, start_ms);
        if let Some(last) = self.segments.back_mut() {
            let is_same = Arc::ptr_eq(&last.header, &header);
            discontinuities = last.next_discontinuities.unwrap_or(0).max(last.discontinuities + u64::from(!is_same));
            self.breaks.fetch_max(discontinuities, Ordering::Relaxed);
            if is_same {
                header_number = last.header_number;
            } else {
                self.peak_bits_a_second = 0;
            }
            let follows_ms = last.start_ms + last.duration_ms;
            start_ms = if start_ms - follows_ms < CLOCK_SLACK_MS { follows_ms } else { start_ms };
            last.is_whole = true;
        }
        let (duration_ms, size, parts, is_whole, shelved) = Default::default();
        self.segments.push_back(Segment {
            number,
            header,
            header_number,
            discontinuities,
            start_ms,
            duration_ms,
            size,
            parts,
            is_whole,
            next_discontinuities: None,
            shelved,
        });
    }

    /// No more is to come.
    pub fn end(&mut self) {
        self.segments.back_mut().into_iter().for_each(|last| last.is_whole = true);
    }

    fn slide(&mut self) {
        // A live playlist must hold three target durations.
        let target_ms = self.target_seconds.unwrap_or(1) * 1000;
        let listed_ms = self.length_ms.max(3 * target_ms);
        self.listed_from = self.listed_from.max(self.first_within(listed_ms));
        self.forget_before(self.first_within(listed_ms + listed_ms.min(LONGEST_GRACE_MS) + target_ms));
        let mut total_bytes = 0;
        let mut in_memory = self.segments.iter().rev().take_while(|segment| segment.shelved.is_none());
        let is_too_much = |segment: &&Segment| {
            total_bytes += segment.size;
            total_bytes > MAX_MEMORY_BYTES
        };
        if let Some(number) = in_memory.find(is_too_much).map(|segment| segment.number) {
            self.forget_before(number + 1);
        }
    }

    /// The number of the latest segment from which there is this much to play.
    pub(super) fn first_within(&self, wanted_ms: i64) -> u64 {
        let mut total_ms = 0;
        let reaches = |segment: &&Segment| {
            total_ms += segment.duration_ms;
            total_ms >= wanted_ms
        };
        self.segments.iter().rev().find(reaches).or(self.segments.front()).map_or(0, |segment| segment.number)
    }

    pub fn forget_before(&mut self, number: u64) {
        while self.segments.len() > 1 && self.segments.pop_front_if(|first| first.number < number).is_some() {}
        self.listed_from = self.listed_from.max(number);
    }

    /// The oldest segment that should leave the memory.
    pub fn to_shelve(&self) -> Option<(u64, Vec<Bytes>)> {
        let kept_from = self.first_within(IN_MEMORY_MS);
        let oldest = self.segments.get(self.segments.partition_point(|segment| segment.shelved.is_some()))?;
        (oldest.number < kept_from && self.length_ms > IN_MEMORY_MS).then(|| (oldest.number, oldest.bytes()))
    }

    pub fn note_shelved(&mut self, number: u64, place: Shelved) {
        if let Some(segment) = self.segments.iter_mut().find(|segment| segment.number == number) {
            (segment.parts, segment.shelved) = (Vec::new(), Some(place));
        }
    }

    /// Whether a playlist can be written.
    pub fn is_ready(&self) -> bool {
        self.target_seconds.is_some() && self.segments.front().is_some_and(|first| first.is_whole)
    }

    /// GStreamer 1.22 stalls for good if the first playlist that it sees has a single segment.
    pub fn suits_newcomers(&self) -> bool {
        self.is_ready() && (!self.is_young() || self.segments.get(1).is_some_and(|second| second.is_whole))
    }

    /// Whether it has only just begun.
    pub fn is_young(&self) -> bool {
        self.next_number() < self.first_number + 3
    }

    pub fn header(&self, number: u64) -> Option<Bytes> {
        let with_it = self.segments.iter().rfind(|segment| segment.header_number == number);
        with_it.map(|segment| segment.header.bytes.clone())
    }

    pub fn segment(&self, number: u64) -> Found<Content> {
        match self.get(number) {
            Some(Segment { shelved: Some(place), .. }) => Found::Here(Content::OnDisk(place.clone())),
            Some(segment) if segment.is_whole => Found::Here(Content::InMemory(segment.bytes())),
            _ if number == self.next_part().0 => Found::Soon,
            _ => Found::Never,
        }
    }

    pub fn part(&self, number: u64, index: usize) -> Found<Content> {
        match self.get(number).and_then(|segment| segment.parts.get(index)) {
            Some(part) => Found::Here(Content::InMemory(vec![part.bytes.clone()])),
            None if (number, index) == self.next_part() => Found::Soon,
            None => Found::Never,
        }
    }

    /// Whether the playlist has got as far as this segment, or this part of it.
    pub fn reaches(&self, number: u64, index: Option<usize>) -> Found<()> {
        let next = self.next_part();
        if (number, index.unwrap_or(usize::MAX)) < next {
            Found::Here(())
        } else if number <= next.0 + 2 {
            Found::Soon
        } else {
            Found::Never
        }
    }

    /// The number of its segment, and its place in that.
    pub(super) fn next_part(&self) -> (u64, usize) {
        let open = self.segments.back().filter(|last| !last.is_whole);
        open.map_or((self.next_number(), 0), |open| (open.number, open.parts.len()))
    }

    fn next_number(&self) -> u64 {
        self.segments.back().map_or(self.first_number, |last| last.number + 1)
    }

    fn get(&self, number: u64) -> Option<&Segment> {
        self.segments.get(usize::try_from(number.checked_sub(self.segments.front()?.number)?).ok()?)
    }
}

impl Segment {
    fn bytes(&self) -> Vec<Bytes> {
        self.parts.iter().map(|part| part.bytes.clone()).collect()
    }
}
