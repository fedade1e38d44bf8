//! Reading MPEG-TS. The usual stream is taken apart on the relay's own thread, since GStreamer's demuxer costs more than
//! all the rest of a relay. That one gets any other stream, and the rest of one that stops being usual.

mod given;
mod units;

use futures_util::stream::try_unfold;

use super::{Body, Demux, Reader};
use crate::media::fault::Fault;
use crate::media::formats::ts::{Event, Layout, PlainReader, Survey, TICKS_PER_MS, Unit};
use crate::media::frames::{Kind, Raw, Track};
use crate::stream::TrackChoice;
use given::Given;
use units::{UnitReader, Verdict};

const FIRST_LOOK_BYTES: usize = 2 << 10;
const MAX_OPENING_BYTES: usize = 8 << 20;

/// Looks at as much of the opening as it takes.
pub async fn survey(body: &mut Body, choice: TrackChoice) -> Result<Survey, Fault> {
    let mut count = FIRST_LOOK_BYTES;
    loop {
        let start = body.peek(count).await?;
        let survey = Survey::of(start, choice.program);
        if survey.is_settled() || start.len() < count || count > MAX_OPENING_BYTES {
            return Ok(survey);
        }
        count = start.len() * 5 / 4;
    }
}

/// Frames bear the stream's own times. It does not wait for the body.
pub async fn read(survey: &Survey, body: Body, choice: TrackChoice) -> Result<Reader, Fault> {
    let takes_firsts =
        choice.video.unwrap_or(0) == 0 && choice.audio.unwrap_or(0) == 0 && choice.extra_audio.each().next().is_none();
    let reading = match survey.plain_layout().filter(|_| takes_firsts) {
        Some(layout) => Reading::Plain(Box::new(Plain::new(survey, layout, body, choice))),
        None => Reading::Demuxed(Demuxed::open(survey, body, choice).await?),
    };
    Ok(Reader::new(try_unfold(reading, Reading::next)))
}

enum Reading {
    Plain(Box<Plain>),
    Demuxed(Box<Demuxed>),
}

impl Reading {
    async fn next(mut self) -> Result<Option<(Raw, Self)>, Fault> {
        loop {
            let raw = match self {
                Self::Demuxed(ref mut demuxed) => demuxed.next().await?,
                Self::Plain(mut plain) => match plain.next().await? {
                    None if plain.state == State::Unusual => {
                        self = Self::Demuxed(Box::pin(plain.hand_over()).await?);
                        continue;
                    }
                    raw => {
                        self = Self::Plain(plain);
                        raw
                    }
                },
            };
            return Ok(raw.map(|raw| (raw, self)));
        }
    }
}

struct Demuxed {
    demux: Demux,
    /// The first clock reference, from which the demuxer counts.
    origin_ms: i64,
    given: Given,
}

impl Demuxed {
    async fn open(survey: &Survey, body: Body, choice: TrackChoice) -> Result<Box<Self>, Fault> {
        let demux = Demux::of_transport_stream(survey, body, choice).await?;
        Ok(Box::new(Self { demux, origin_ms: survey.clock_ms().unwrap_or(0), given: Given::default() }))
    }

    async fn next(&mut self) -> Result<Option<Raw>, Fault> {
        loop {
            let mut raw = self.demux.next().await?;
            let Some(Raw::Frame(frame)) = &mut raw else { return Ok(raw) };
            frame.dts_ms += self.origin_ms;
            if !self.given.is_repeat(frame) {
                return Ok(raw);
            }
        }
    }
}

#[derive(PartialEq)]
enum State {
    Usual,
    Unusual,
    Ended,
}

struct Plain {
    state: State,
    body: Body,
    choice: TrackChoice,
    has_video: bool,
    packets: PlainReader,
    units: UnitReader,
    given: Given,
}

impl Plain {
    fn new(survey: &Survey, layout: Layout, body: Body, choice: TrackChoice) -> Self {
        let (mut units, pids) = (UnitReader::default(), [layout.video_pid, layout.audio_pid]);
        units
            .ready
            .extend(Track::MAIN.iter().zip(pids).filter_map(|(track, pid)| pid.and(Some(Raw::Announce(*track)))));
        let left_out = survey.streams().filter(|(pid, _)| !pids.contains(&Some(*pid)));
        units.ready.extend(left_out.map(|(_, warning)| Raw::Warning(warning)));
        let (has_video, packets) = (layout.video_pid.is_some(), PlainReader::new(layout));
        Self { state: State::Usual, body, choice, has_video, packets, units, given: Given::default() }
    }

    /// `None` at the end, or once the stream is unusual.
    async fn next(&mut self) -> Result<Option<Raw>, Fault> {
        while self.units.ready.is_empty() && self.state == State::Usual {
            if self.given.is_full() {
                self.state = State::Unusual;
                break;
            }
            match self.packets.next() {
                Some(Event::Unit(kind, unit)) => self.take(kind, unit)?,
                Some(Event::LayoutChanged | Event::Full) => self.state = State::Unusual,
                None => match self.body.next().await? {
                    Some(chunk) => self.packets.feed(chunk),
                    None => self.end()?,
                },
            }
        }
        let raw = self.units.ready.pop_front();
        if let Some(Raw::Frame(frame)) = &raw {
            self.given.note(frame);
        }
        Ok(raw)
    }

    fn end(&mut self) -> Result<(), Fault> {
        self.state = State::Ended;
        for kind in [Kind::Video, Kind::Audio] {
            if let Some(unit) = self.packets.take_last(kind).filter(|_| self.state == State::Ended) {
                self.take(kind, unit)?;
            }
        }
        Ok(())
    }

    fn take(&mut self, kind: Kind, unit: Unit) -> Result<(), Fault> {
        match self.units.read(kind, &unit)? {
            Verdict::Odd => self.state = State::Unusual,
            Verdict::Opening if kind == Kind::Video || !self.has_video => {
                self.packets.forget_before(unit.offset);
                self.given.begin_group();
            }
            Verdict::Opening | Verdict::Usual => {}
        }
        self.packets.give_back(kind, unit.data);
        Ok(())
    }

    /// The demuxer starts at the last keyframe, so that nothing is lost between the two readers.
    async fn hand_over(self: Box<Self>) -> Result<Box<Demuxed>, Fault> {
        let Self { mut body, choice, packets, mut units, given, .. } = *self;
        body.put_back(packets.into_rest());
        let survey = survey(&mut body, choice).await?;
        let mut demuxed = Demuxed::open(&survey, body, choice).await?;
        // The demuxer does not know how often the clock has wrapped around so far.
        if let Some(first_ms) = survey.clock_ms().or(survey.first_pts_ms.values().next().copied()) {
            demuxed.origin_ms += units.unwrapped(first_ms * TICKS_PER_MS) / TICKS_PER_MS - first_ms;
        }
        demuxed.given = given;
        Ok(demuxed)
    }
}
