//! What the opening of a transport stream shows, which its demuxer must be told before it starts.

use std::collections::HashMap;

use bytes::Buf;

use crate::media::frames::{Kind, Track, Tracks};

const SYNC: u8 = 0x47;
const PACKET_BYTES: usize = 188;
/// Camcorders put a time before each packet, and DVB may put a checksum after it.
const STRIDES: [usize; 3] = [PACKET_BYTES, 192, 204];
/// Tables and clock references must each come far more often than this.
const ENOUGH_MS: i64 = 1000;
const VIDEO_STREAM_TYPES: [u8; 6] = [0x01, 0x02, 0x10, 0x1b, 0x24, 0xea];

#[derive(Default)]
pub struct Survey {
    /// The first program clock reference.
    pub clock_ms: Option<i64>,
    pub first_pts_ms: Tracks<i64>,
    /// Each program's number and the PID of its table, as listed.
    programs: Vec<(u16, u16)>,
    has_video: HashMap<u16, bool>,
    first_pts_by_pid: HashMap<u16, i64>,
    span_ms: i64,
}

impl Survey {
    pub fn of(bytes: &[u8]) -> Self {
        let mut survey = Self::default();
        let in_step = |&(from, stride): &(usize, usize)| (0..4).all(|n| bytes.get(from + n * stride) == Some(&SYNC));
        let Some((from, stride)) = (0..bytes.len()).flat_map(|from| STRIDES.map(|stride| (from, stride))).find(in_step)
        else {
            return survey;
        };
        for packet in bytes[from..].chunks(stride).filter_map(|packet| packet.get(..PACKET_BYTES)) {
            survey.read(packet);
            if survey.is_settled() {
                break;
            }
        }
        survey
    }

    /// Whether more of the stream would show nothing new.
    pub fn is_settled(&self) -> bool {
        let has_tables = !self.programs.is_empty() && self.has_video.len() >= self.programs.len();
        (has_tables && self.clock_ms.is_some()) || self.span_ms >= ENOUGH_MS
    }

    pub fn programs(&self) -> Vec<u16> {
        self.programs.iter().map(|(number, _)| *number).collect()
    }

    pub fn first_program_with_video(&self) -> Option<u16> {
        self.programs().into_iter().find(|number| self.has_video.get(number) == Some(&true))
    }

    fn read(&mut self, packet: &[u8]) -> Option<()> {
        let [SYNC, high, low, flags, rest @ ..] = packet else { return None };
        let (pid, mut payload) = (u16::from_be_bytes([high & 0x1f, *low]), rest);
        if flags & 0x20 != 0 {
            let length = payload.get_u8();
            let mut adaptation = payload.split_off(..usize::from(length))?;
            if length >= 7 && adaptation.get_u8() & 0x10 != 0 {
                self.clock_ms.get_or_insert((adaptation.get_uint(5) >> 7) as i64 / 90);
            }
        }
        if high & 0x40 == 0 {
            return None;
        }
        if pid == 0 || self.programs.iter().any(|(_, table_pid)| *table_pid == pid) {
            return self.read_table(payload.get(1 + usize::from(*payload.first()?)..)?);
        }
        let [0, 0, 1, stream, _, _, _, 0x80..=0xff, _, time @ ..] = payload else { return None };
        let time = (&time[..]).try_get_uint(5).ok()?;
        let pts_ms = ((time >> 33 & 7) << 30 | (time >> 17 & 0x7fff) << 15 | (time >> 1 & 0x7fff)) as i64 / 90;
        self.span_ms = self.span_ms.max((pts_ms - *self.first_pts_by_pid.entry(pid).or_insert(pts_ms)).abs());
        let kind = if stream >> 4 == 0xe { Kind::Video } else { Kind::Audio };
        self.first_pts_ms.get_or_insert_with(Track::main(kind), || pts_ms);
        Some(())
    }

    /// Only as far as its first packet goes. Video is nearly always listed first.
    fn read_table(&mut self, section: &[u8]) -> Option<()> {
        let [table, high, low, id_high, id_low, _, _, _, rest @ ..] = section else { return None };
        let length = |high: &u8, low: &u8| usize::from(u16::from_be_bytes([high & 0x0f, *low]));
        // Less the five bytes above and a checksum.
        let body = &rest[..length(high, low).checked_sub(9)?.min(rest.len())];
        match (table, body) {
            (0, _) => {
                let entries = body.chunks_exact(4).map(|mut entry| (entry.get_u16(), entry.get_u16() & 0x1fff));
                self.programs = entries.filter(|(number, _)| *number != 0).collect();
            }
            (2, [_, _, high, low, rest @ ..]) => {
                let (mut streams, mut has_video) = (rest.get(length(high, low)..).unwrap_or_default(), false);
                while let [kind, _, _, high, low, rest @ ..] = streams {
                    has_video |= VIDEO_STREAM_TYPES.contains(kind);
                    streams = rest.get(length(high, low)..).unwrap_or_default();
                }
                self.has_video.insert(u16::from_be_bytes([*id_high, *id_low]), has_video);
            }
            _ => {}
        }
        Some(())
    }
}
