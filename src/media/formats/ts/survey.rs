//! What the opening of a transport stream shows, which its demuxer must be told before it starts.

use std::collections::HashMap;

use bytes::Buf;

use super::packet::{PACKET_BYTES, Packet, SYNC, UnitHeader};
use super::{Layout, TICKS_PER_MS};
use crate::media::formats::left_out::{self, Listed};
use crate::media::frames::{Kind, Track, Tracks};

/// Camcorders put a time before each packet, and DVB may put a checksum after it.
const STRIDES: [usize; 3] = [PACKET_BYTES, 192, 204];
/// Tables and clock references must each come far more often than this.
const ENOUGH_MS: i64 = 1000;
const VIDEO_STREAM_TYPES: [u8; 10] = [0x01, 0x02, 0x10, 0x1b, 0x21, 0x24, 0x33, 0x42, 0xd2, 0xea];
const AAC: u8 = 0x0f;
const TIMED_METADATA: u8 = 0x15;
const H264: u8 = 0x1b;
const AD_MARKERS: u8 = 0x86;

#[derive(Default)]
pub struct Survey {
    pub first_pts_ms: Tracks<i64>,
    wanted: Option<u16>,
    /// Each program's number and the PID of its table, as listed.
    listed: Vec<(u16, u16)>,
    programs: HashMap<u16, Program>,
    /// By PID: a table whose end has not come, the first clock reference and the first presentation time.
    sections: HashMap<u16, Vec<u8>>,
    first_clocks_ms: HashMap<u16, i64>,
    first_times_ms: HashMap<u16, i64>,
    span_ms: i64,
    has_longer_packets: bool,
}

struct Program {
    clock_pid: u16,
    /// The PID and the stream type of each.
    streams: Vec<(u16, u8)>,
}

impl Program {
    fn has_video(&self) -> bool {
        self.streams.iter().any(|(_, kind)| VIDEO_STREAM_TYPES.contains(kind))
    }
}

impl Survey {
    /// `wanted` is the program that the user chose.
    pub fn of(bytes: &[u8], wanted: Option<u16>) -> Self {
        let mut survey = Self { wanted, ..Self::default() };
        let in_step = |&(from, stride): &(usize, usize)| (0..4).all(|n| bytes.get(from + n * stride) == Some(&SYNC));
        let Some((from, stride)) = (0..bytes.len()).flat_map(|from| STRIDES.map(|stride| (from, stride))).find(in_step)
        else {
            return survey;
        };
        survey.has_longer_packets = stride != PACKET_BYTES;
        for packet in bytes[from..].chunks(stride).filter_map(|packet| packet.get(..PACKET_BYTES)) {
            survey.read(packet);
            if survey.is_settled() {
                break;
            }
        }
        survey
    }

    /// Of a list of programs and a program's table that are one packet each.
    pub(super) fn of_tables(packets: [&[u8]; 2]) -> Self {
        let mut survey = Self::default();
        packets.into_iter().for_each(|packet| _ = survey.read(packet));
        survey
    }

    /// `None` unless it is one program with no other media than one track each of H.264 and AAC, or one of them.
    pub fn plain_layout(&self) -> Option<Layout> {
        let ([(_, table_pid)], false) = (&self.listed[..], self.has_longer_packets) else { return None };
        let mut layout = Layout { table_pid: *table_pid, video_pid: None, audio_pid: None };
        for (pid, kind) in &self.relayed()?.1.streams {
            match *kind {
                H264 if layout.video_pid.is_none() => layout.video_pid = Some(*pid),
                AAC if layout.audio_pid.is_none() => layout.audio_pid = Some(*pid),
                TIMED_METADATA | AD_MARKERS => {}
                _ => return None,
            }
        }
        layout.video_pid.or(layout.audio_pid).map(|_| layout)
    }

    /// Whether more of the stream would show nothing new.
    pub fn is_settled(&self) -> bool {
        let has_tables = !self.listed.is_empty() && self.programs.len() >= self.listed.len();
        (has_tables && self.clock_ms().is_some()) || self.span_ms >= ENOUGH_MS
    }

    /// The first clock reference of the program that is relayed.
    pub fn clock_ms(&self) -> Option<i64> {
        match self.relayed() {
            Some((_, program)) => self.first_clocks_ms.get(&program.clock_pid).copied(),
            None => self.first_clocks_ms.values().min().copied(),
        }
    }

    /// The program that the demuxer must keep to. A stream of one program is left free to change its number.
    pub fn fixed_program(&self) -> Result<Option<u16>, String> {
        match self.wanted {
            Some(wanted) if self.listed.is_empty() || self.listed.iter().any(|(number, _)| *number == wanted) => {
                Ok(Some(wanted))
            }
            Some(wanted) => Err(left_out::no_such_program(&self.choices(), wanted)),
            None => Ok(self.relayed().map(|(number, _)| number).filter(|_| self.listed.len() > 1)),
        }
    }

    pub fn warning(&self) -> Option<String> {
        let (number, _) = self.relayed().filter(|_| self.wanted.is_none())?;
        left_out::other_programs(&self.choices(), number.into())
    }

    /// The PID of each of the relayed program's streams, and what to say if the demuxer does not know its type.
    pub fn streams(&self) -> impl Iterator<Item = (u16, String)> {
        let streams = self.relayed().into_iter().flat_map(|(_, program)| &program.streams);
        streams.map(|(pid, kind)| {
            let warning = match *kind {
                TIMED_METADATA => "its timed metadata (ID3 or KLV) is left out; send it as RTMP data messages to keep it".to_owned(),
                AD_MARKERS => "its SCTE-35 ad markers are left out; send them as RTMP cue points to keep them".to_owned(),
                _ => format!(
                    "a stream of unknown type 0x{kind:02x} is left out; if it is video or audio, send H.264 or AAC instead"
                ),
            };
            (*pid, warning)
        })
    }

    fn relayed(&self) -> Option<(u16, &Program)> {
        let known = self.listed.iter().filter_map(|(number, _)| Some((*number, self.programs.get(number)?)));
        known
            .filter(|(number, _)| self.wanted.is_none_or(|wanted| wanted == *number))
            .min_by_key(|(_, program)| !program.has_video())
    }

    /// A recording of one channel often keeps the list of its whole multiplex, without the others' tables.
    fn choices(&self) -> Vec<Listed> {
        let describe = |(number, _): &(u16, u16)| {
            let about = if self.programs.get(number)?.has_video() { "" } else { "no video" };
            Some((usize::from(*number), about.to_owned()))
        };
        self.listed.iter().filter_map(describe).collect()
    }

    fn read(&mut self, packet: &[u8]) -> Option<()> {
        let Packet { pid, starts_unit, clock_ticks, payload, .. } = Packet::read(packet)?;
        if let Some(ticks) = clock_ticks {
            self.first_clocks_ms.entry(pid).or_insert(ticks / TICKS_PER_MS);
        }
        if pid == 0 || self.listed.iter().any(|(_, table_pid)| *table_pid == pid) {
            return self.read_tables(pid, starts_unit, payload);
        }
        let header = UnitHeader::read(payload).filter(|_| starts_unit)?;
        let pts_ms = header.ticks?.0 / TICKS_PER_MS;
        self.span_ms = self.span_ms.max((pts_ms - *self.first_times_ms.entry(pid).or_insert(pts_ms)).abs());
        let kind = if header.is_video { Kind::Video } else { Kind::Audio };
        self.first_pts_ms.get_or_insert_with(Track::main(kind), || pts_ms);
        Some(())
    }

    /// A table may span packets, and a packet may hold several.
    fn read_tables(&mut self, pid: u16, starts_unit: bool, mut payload: &[u8]) -> Option<()> {
        if starts_unit {
            let rest_of_last = payload.try_get_u8().ok()?;
            self.read_tables(pid, false, payload.split_off(..usize::from(rest_of_last))?);
            self.sections.insert(pid, Vec::new());
        }
        let held = [&self.sections.remove(&pid)?[..], payload].concat();
        let mut rest = &held[..];
        while let [0..=0xfe, high, low, ..] = rest
            && let Some(section) = rest.split_off(..3 + length(*high, *low))
        {
            self.read_table(section);
        }
        if rest.first().is_some_and(|table| *table != 0xff) {
            self.sections.insert(pid, rest.to_vec());
        }
        Some(())
    }

    fn read_table(&mut self, section: &[u8]) -> Option<()> {
        let [table, _, _, id_high, id_low, _, _, _, body @ .., _, _, _, _] = section else { return None };
        let pid = |high: &u8, low: &u8| u16::from_be_bytes([high & 0x1f, *low]);
        match (table, body) {
            (0, _) => {
                let entries = body.chunks_exact(4).map(|mut entry| (entry.get_u16(), entry.get_u16() & 0x1fff));
                self.listed = entries.filter(|(number, _)| *number != 0).collect();
            }
            (2, [clock_high, clock_low, high, low, rest @ ..]) => {
                let mut program = Program { clock_pid: pid(clock_high, clock_low), streams: Vec::new() };
                let mut entries = rest.get(length(*high, *low)..)?;
                while let [kind, pid_high, pid_low, high, low, rest @ ..] = entries {
                    program.streams.push((pid(pid_high, pid_low), *kind));
                    entries = rest.get(length(*high, *low)..).unwrap_or_default();
                }
                self.programs.insert(u16::from_be_bytes([*id_high, *id_low]), program);
            }
            _ => {}
        }
        Some(())
    }
}

fn length(high: u8, low: u8) -> usize {
    usize::from(u16::from_be_bytes([high & 0x0f, low]))
}
