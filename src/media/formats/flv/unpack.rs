//! From tags to frames, by way of a GStreamer parser whose caps describe them.
//!
//! Where a tag's flags or headers do not match its payload, the payload is believed.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;

use super::metadata::{STATED_KBPS, frame_rate, rate_field};
use super::multitrack::Chooser;
use super::nal::{self, Contents, Syntax};
use super::prefix::{self, Packet, UnknownCodec};
use super::script::{self, Script};
use super::{Tag, sound};
use crate::media::fault::Fault;
use crate::media::formats::amf::Amf;
use crate::media::formats::left_out;
use crate::media::frames::{Format, Frame, Kind, Raw, Renumberer, Track, Tracks, WaitingMessages, stored_caps};
use crate::media::gstreamer::{Chain, bytes_after, element, parser_for};
use crate::stream::codec::{Codec, Header};
use crate::stream::{AudioChoice, TrackChoice};

/// Enough blocks of AAC to tell 44.1 kHz from 48 by their times, and fewer than a run's start waits for.
const AAC_BLOCKS_TO_GUESS: usize = 32;
const SPEEX_TAGS_TO_GUESS: usize = 4;
const MAX_PARAMETER_BYTES: usize = 64 << 10;
const MESSAGES_NEED_FLV: &str = "its captions and cue points reach only RTMP targets and FLV recordings";
const MESSAGES_LOST: &str =
    "captions or cue points were dropped, since no frame followed them; send them among the media";

#[derive(Default)]
pub struct Unpacker {
    parsers: Tracks<TrackParser>,
    ready: VecDeque<Raw>,
    stated_kbps: Tracks<i32>,
    stated_frame_rate: Option<gst::Fraction>,
    /// Sound that came with no header, and its times, until there is enough to make one.
    undescribed: Vec<(u32, Packet)>,
    choice: TrackChoice,
    choosers: Tracks<Chooser>,
    messages: WaitingMessages,
    has_had_message: bool,
    has_unknown_sound: bool,
    /// One for each audio track that a target has chosen. FLV states no languages.
    extras: Vec<(Unpacker, Renumberer)>,
}

struct TrackParser {
    codec: &'static Codec,
    sound_flags: Option<u8>,
    /// Empty for video that has had no header. Its parser then makes one, and is given units after start codes.
    config: Bytes,
    format: Arc<Format>,
    chain: Option<Chain>,
    /// Parameter sets that came in a tag of their own, for the next picture.
    parameters: Vec<u8>,
    /// Until the stream has had a certain keyframe, any picture that the parser calls one counts.
    has_had_keyframe: bool,
}

impl Unpacker {
    pub(crate) fn choosing(choice: TrackChoice) -> Self {
        let extra = |(track, wanted)| {
            let AudioChoice::Number(number) = wanted else { return None };
            Some((Self::choosing(TrackChoice { audio: Some(number), ..TrackChoice::default() }), Renumberer::to(track)))
        };
        Self { choice, extras: choice.extra_audio.each().filter_map(extra).collect(), ..Self::default() }
    }

    pub fn next_ready(&mut self) -> Option<Raw> {
        self.ready.pop_front()
    }

    pub fn read(&mut self, tag: Tag) -> Result<(), Fault> {
        for (extra, renumberer) in self.extras.iter_mut().filter(|_| tag.kind == super::AUDIO) {
            extra.read(tag.clone())?;
            let is_chosen = extra.choosers.get(Track::AUDIO).map(Chooser::playing) == extra.choice.audio;
            for raw in extra.ready.drain(..) {
                if let (Raw::Frame(frame), true) = (raw, is_chosen) {
                    self.ready.push_back(Raw::Frame(renumberer.frame(&frame)));
                }
            }
        }
        match script::read(&tag) {
            Some(Script::Metadata) => Amf::decode(&tag.body).iter().for_each(|metadata| self.read_metadata(metadata)),
            Some(Script::Message(body)) => self.keep_message(tag.time_ms, body),
            None => {}
        }
        let Some(packet) = self.chosen_packet(&tag)?.filter(|packet| !packet.body.is_empty()) else { return Ok(()) };
        match (Syntax::of(packet.codec), packet.codec.name) {
            (Some(syntax), _) => self.read_units(syntax, packet, tag.time_ms),
            (None, "aac") => self.read_aac(packet, tag.time_ms),
            _ if packet.is_header => self.declare(&packet, packet.body.clone()),
            _ if self.parser_of(&packet).is_some() => self.parse(packet, tag.time_ms, None),
            (None, "speex") => self.hold(packet, tag.time_ms),
            // Useless until its configuration arrives.
            _ if matches!(packet.codec.header, Header::CodecData) => Ok(()),
            _ => self.declare(&packet, Bytes::new()).and_then(|()| self.parse(packet, tag.time_ms, None)),
        }
    }

    /// At the end of the stream.
    pub(crate) fn finish(&mut self) {
        if !self.messages.is_empty() {
            self.ready.push_back(Raw::Loss(MESSAGES_LOST.to_owned()));
        }
    }

    fn chosen_packet(&mut self, tag: &Tag) -> Result<Option<Packet>, Fault> {
        let Some((kind, ..)) = prefix::opening(tag) else { return Ok(None) };
        let chooser = self.choosers.get_or_insert_with(Track::main(kind), || Chooser::new(kind, self.choice.of(kind)));
        let before = chooser.playing();
        self.ready.extend(chooser.note(tag).map(Raw::Warning));
        if chooser.playing() != before {
            self.parsers.retain(|track| track.kind != kind);
        }
        prefix::read(tag, chooser.playing()).or_else(|UnknownCodec(name)| {
            if kind == Kind::Video {
                return Err(Fault::fatal(format!("unsupported codec {name}")));
            }
            if !std::mem::replace(&mut self.has_unknown_sound, true) {
                self.ready.push_back(Raw::Warning(left_out::unknown_audio(&name)));
            }
            Ok(None)
        })
    }

    fn keep_message(&mut self, time_ms: u32, body: Bytes) {
        if !std::mem::replace(&mut self.has_had_message, true) {
            self.ready.push_back(Raw::Warning(MESSAGES_NEED_FLV.to_owned()));
        }
        // A copy, since a slice would keep the whole of the socket's buffer.
        if !self.messages.push(time_ms.into(), Bytes::copy_from_slice(&body)) {
            self.ready.push_back(Raw::Loss(MESSAGES_LOST.to_owned()));
        }
    }

    fn give(&mut self, mut frame: Frame) {
        if frame.is_video() || !self.parsers.has(Track::VIDEO) {
            self.messages.put_on(&mut frame);
        }
        self.ready.push_back(Raw::Frame(frame));
    }

    fn read_metadata(&mut self, metadata: &Amf) {
        if metadata.field("width").number() > Some(0.0) {
            self.ready.push_back(Raw::Announce(Track::VIDEO));
        }
        if let Some(rate) = metadata.field("framerate").number().filter(|rate| (1.0..=240.0).contains(rate)) {
            self.stated_frame_rate = Some(frame_rate(rate));
        }
        for track in Track::MAIN {
            if let Some(kbps) = metadata.field(rate_field(track.kind)).number().filter(|kbps| *kbps >= 1.0) {
                self.stated_kbps.set(*track, kbps.round() as i32);
            }
        }
    }

    fn read_units(&mut self, syntax: Syntax, mut packet: Packet, time_ms: u32) -> Result<(), Fault> {
        let body = packet.body.clone();
        let header = self.parser_of(&packet).map(|parser| &parser.config).filter(|config| !config.is_empty());
        let stated_bytes = header.map(|config| syntax.length_bytes(config));
        // Nearly every tag ends here: a picture, in the form that its header gave.
        if let Some(units) = stated_bytes.filter(|_| !packet.is_header).and_then(|size| nal::by_lengths(&body, size))
            && let contents = syntax.contents(units)
            && (contents.has_picture || !contents.has_parameters)
            && self.parser_of(&packet).is_some_and(|parser| parser.parameters.is_empty())
        {
            return self.parse(packet, time_ms, Some(contents));
        }
        let by_lengths = |size| nal::by_lengths(&body, size).map(Vec::from_iter);
        let units = stated_bytes.filter(|_| !packet.is_header).and_then(by_lengths).or_else(|| by_lengths(4));
        let Some(units) = units.or_else(|| nal::by_start_codes(&body)) else {
            // A record starts with its version, which as a length would be over 16 MiB.
            let is_record = packet.is_header || (body[0] == 1 && stated_bytes.is_none_or(|size| size == 4));
            return if is_record { self.declare(&packet, body) } else { self.parse(packet, time_ms, None) };
        };
        let contents = syntax.contents(units.iter().copied());
        if self.parser_of(&packet).is_none() && contents.has_parameters {
            self.declare(&packet, Bytes::new())?;
        }
        let Some(parser) = self.parser_of(&packet) else { return Ok(()) };
        nal::write(&mut parser.parameters, &units, stated_bytes);
        if !contents.has_picture && parser.parameters.len() < MAX_PARAMETER_BYTES {
            return Ok(());
        }
        packet.body = std::mem::take(&mut parser.parameters).into();
        self.parse(packet, time_ms, Some(contents))
    }

    fn read_aac(&mut self, mut packet: Packet, time_ms: u32) -> Result<(), Fault> {
        let mut blocks = 0;
        while let Some((config, rate, body)) = sound::take_adts(&mut packet.body) {
            if self.parser_of(&packet).is_none_or(|parser| !sound::agrees(&parser.config, &config)) {
                self.declare(&packet, Bytes::copy_from_slice(&config))?;
            }
            let time_ms = time_ms.wrapping_add((blocks * sound::AAC_BLOCK_SAMPLES * 1000 / rate) as u32);
            self.parse(Packet { body, ..packet }, time_ms, None)?;
            blocks += 1;
        }
        match self.parser_of(&packet) {
            _ if blocks > 0 => Ok(()),
            _ if packet.is_header => self.declare(&packet, packet.body.clone()),
            Some(_) => self.parse(packet, time_ms, None),
            None => self.hold(packet, time_ms),
        }
    }

    fn hold(&mut self, packet: Packet, time_ms: u32) -> Result<(), Fault> {
        let is_aac = packet.codec.name == "aac";
        self.undescribed.retain(|(_, held)| held.codec == packet.codec);
        self.undescribed.push((time_ms, Packet { body: packet.body.clone(), ..packet }));
        if self.undescribed.len() < if is_aac { AAC_BLOCKS_TO_GUESS } else { SPEEX_TAGS_TO_GUESS } {
            return Ok(());
        }
        let held = std::mem::take(&mut self.undescribed);
        let times_ms: Vec<u32> = held.iter().map(|(time_ms, _)| *time_ms).collect();
        if is_aac {
            let Some(config) = sound::guess_aac(&times_ms, &packet.body) else { return Ok(()) };
            self.declare(&packet, Bytes::copy_from_slice(&config))?;
        } else {
            let mut caps = self.caps_of(&packet);
            caps.make_mut().set("streamheader", sound::speex_headers(&times_ms));
            self.begin(&packet, Bytes::new(), caps, None);
        }
        held.into_iter().try_for_each(|(time_ms, packet)| self.parse(packet, time_ms, None))
    }

    fn parser_of(&mut self, packet: &Packet) -> Option<&mut TrackParser> {
        let parser = self.parsers.get_mut(Track::main(packet.codec.kind))?;
        (parser.codec == packet.codec && parser.sound_flags == packet.sound_flags).then_some(parser)
    }

    fn declare(&mut self, packet: &Packet, config: Bytes) -> Result<(), Fault> {
        if self.parser_of(packet).is_some_and(|parser| parser.config == config) {
            return Ok(());
        }
        let mut caps = self.caps_of(packet);
        let elements = if config.is_empty() && Syntax::of(packet.codec).is_some() {
            caps.make_mut().set("stream-format", "byte-stream");
            Some(parser_for(Some(packet.codec))?)
        } else {
            if matches!(packet.codec.header, Header::CodecData) {
                caps.make_mut().set("codec_data", gst::Buffer::from_slice(config.clone()));
            }
            // Tags hold the stored form already, which a parser keeps unless it is asked for another.
            packet.codec.parser.map(element).transpose()?.map(|parser| vec![parser])
        };
        self.begin(packet, config, caps, elements.map(Chain::new).transpose()?);
        Ok(())
    }

    fn caps_of(&self, packet: &Packet) -> gst::Caps {
        let mut caps = stored_caps(packet.codec);
        caps.fixate();
        if let Some(flags) = packet.sound_flags {
            sound::describe(caps.make_mut(), packet.codec, flags);
        }
        // H.264 and H.265 state their own, which a parser would replace with this.
        if let Some(rate) =
            self.stated_frame_rate.filter(|_| packet.codec.kind == Kind::Video && !packet.codec.reorders)
        {
            caps.make_mut().set("framerate", rate);
        }
        if let Some(kbps) =
            self.stated_kbps.get(Track::main(packet.codec.kind)).filter(|_| packet.codec.parser.is_some())
        {
            caps.make_mut().set(STATED_KBPS, *kbps);
        }
        caps
    }

    fn begin(&mut self, packet: &Packet, config: Bytes, caps: gst::Caps, chain: Option<Chain>) {
        let (codec, sound_flags, format) = (packet.codec, packet.sound_flags, Format::new(caps));
        let (track, parameters) = (Track::main(codec.kind), Vec::new());
        self.parsers
            .set(track, TrackParser { codec, sound_flags, config, format, chain, parameters, has_had_keyframe: false });
        self.ready.push_back(Raw::Announce(track));
    }

    fn parse(&mut self, packet: Packet, time_ms: u32, contents: Option<Contents>) -> Result<(), Fault> {
        let parser = self.parsers.get_mut(Track::main(packet.codec.kind));
        let Some(parser) = parser.filter(|parser| parser.codec == packet.codec) else { return Ok(()) };
        let Packet { keyframe: is_flagged, cts_ms, body: data, .. } = packet;
        let frame = Frame {
            dts_ms: time_ms.into(),
            cts_ms,
            keyframe: is_flagged,
            data,
            format: parser.format.clone(),
            messages: Default::default(),
        };
        let Some(chain) = &mut parser.chain else {
            self.give(frame);
            return Ok(());
        };
        let mut has_had_keyframe = parser.has_had_keyframe;
        // The parser could neither make a keyframe of this picture nor learn anything from it.
        let is_ordinary = |contents: Contents| {
            contents.has_picture && !(contents.has_parameters || contents.has_refresh || contents.has_recovery_point)
        };
        let passes = has_had_keyframe && !is_flagged && !parser.config.is_empty() && contents.is_some_and(is_ordinary);
        let pieces = if passes { chain.pass_frame(&frame) } else { chain.push_frame(&frame) };
        for piece in pieces.map_err(|fault| fault.of("the stream is damaged"))? {
            let is_intra =
                packet.codec.kind == Kind::Video && !piece.buffer.flags().contains(gst::BufferFlags::DELTA_UNIT);
            let is_certain = contents.map_or(is_flagged, |contents| {
                // Later pictures may refer to some before an intra picture, and a recovery point may be gradual.
                let signs = [is_flagged, is_intra, contents.has_recovery_point];
                contents.has_refresh || signs.into_iter().filter(|sign| *sign).count() >= 2
            });
            has_had_keyframe |= is_certain;
            let keyframe = is_certain || (is_intra && !has_had_keyframe);
            let (data, format) = (bytes_after(&frame.data, piece.buffer), piece.format);
            self.give(Frame { dts_ms: frame.dts_ms, cts_ms, keyframe, data, format, messages: Default::default() });
        }
        if let Some(parser) = self.parsers.get_mut(frame.track()) {
            parser.has_had_keyframe = has_had_keyframe;
        }
        Ok(())
    }
}
