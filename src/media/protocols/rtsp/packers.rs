//! Making RTP packets and sender reports of a target's frames.

use std::sync::Arc;
use std::time::SystemTime;

use super::message::put_packet;
use super::rtp::Packet;
use super::sdp;
use crate::media::fault::Fault;
use crate::media::frames::{Format, Frame, Track};
use crate::media::gstreamer::{Chain, bytes_of, element_with};
use crate::media::output::Frames;
use crate::media::work::blocking;
use crate::stream::codec::Container;

const FIRST_PAYLOAD_TYPE: usize = 96;
const REPORT_INTERVAL_MS: i64 = 2000;
/// A track that gives nothing within this many frames of the others cannot be described, and starts a new session when it does.
const MAX_OPENING_FRAMES: usize = 1000;

pub struct Packers {
    pub list: Vec<Packer>,
    /// The time of day at which the frames' time is zero.
    zero_unix_ms: i64,
}

pub struct Packer {
    format: Arc<Format>,
    chain: Chain,
    /// Known from the first packet.
    rtp_format: Option<Arc<Format>>,
    pub channels: [u8; 2],
    reported_ms: Option<i64>,
    packets: u32,
    payload_bytes: u32,
}

pub struct Packed {
    track: Track,
    packet: Packet,
    pts_ms: i64,
}

impl Packers {
    pub async fn start(frames: &Frames<'_>, origin_ms: i64) -> Result<Self, Fault> {
        let mut list = Vec::new();
        // Some servers are set up for tracks by their place, so the order must not change: sound comes first.
        for (number, format) in
            [frames.formats.audio(), frames.formats.video()].into_iter().flatten().cloned().enumerate()
        {
            let name = format.codec_in(Container::Rtp, &[])?.rtp_payloader.ok_or("the codec has no payloader")?;
            // A stream that can be joined anywhere needs the headers with each keyframe.
            let chain = blocking(move || {
                let payload_type = FIRST_PAYLOAD_TYPE + number;
                Chain::new(vec![element_with(
                    name,
                    &[("pt", &payload_type), ("config-interval", &-1), ("perfect-rtptime", &false)],
                )?])
            });
            let (chain, channels) = (chain.await?, [2 * number as u8, 2 * number as u8 + 1]);
            list.push(Packer {
                format,
                chain,
                rtp_format: None,
                channels,
                reported_ms: None,
                packets: 0,
                payload_bytes: 0,
            });
        }
        let unix_ms = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as i64;
        Ok(Self { list, zero_unix_ms: unix_ms - origin_ms })
    }

    /// Packs frames until every track can be described.
    pub async fn pack_opening(&mut self, frames: &mut Frames<'_>) -> Result<Vec<Packed>, Fault> {
        let mut opening = Vec::new();
        for _ in 0..MAX_OPENING_FRAMES {
            let is_described = self.list.iter().all(|packer| packer.rtp_format.is_some());
            if is_described || !frames.peek().await.is_some_and(|next| self.takes(next)) {
                break;
            }
            opening.extend(frames.advance().map(|frame| self.pack(&frame)).transpose()?.into_iter().flatten());
        }
        self.list.retain(|packer| packer.rtp_format.is_some());
        Ok(opening)
    }

    pub fn describe(&self) -> String {
        sdp::describe(self.list.iter().filter_map(|packer| packer.rtp_format.as_ref()?.caps.structure(0)))
    }

    /// Pictures carry their own headers, so they may change in all but their codec.
    pub fn takes(&self, frame: &Frame) -> bool {
        let fits = |known: &Format| {
            if frame.is_video() { known.codec == frame.format.codec } else { known.same_as(&frame.format) }
        };
        self.list.iter().any(|packer| packer.format.track == frame.track() && fits(&packer.format))
    }

    fn of(&mut self, track: Track) -> Option<&mut Packer> {
        self.list.iter_mut().find(|packer| packer.format.track == track)
    }

    pub fn pack(&mut self, frame: &Frame) -> Result<Vec<Packed>, Fault> {
        let Some(packer) = self.of(frame.track()) else { return Ok(Vec::new()) };
        let packed = packer.chain.push_frame(frame)?.into_iter().filter_map(|piece| {
            packer.rtp_format.get_or_insert_with(|| piece.format.clone());
            Some(Packed { track: frame.track(), pts_ms: piece.pts_ms(), packet: Packet::read(bytes_of(piece.buffer))? })
        });
        Ok(packed.collect())
    }

    pub fn put(&mut self, Packed { track, packet, pts_ms }: Packed, out: &mut Vec<u8>) {
        let unix_ms = self.zero_unix_ms + pts_ms;
        let Some(packer) = self.of(track) else { return };
        packer.packets = packer.packets.wrapping_add(1);
        packer.payload_bytes =
            packer.payload_bytes.wrapping_add(packet.payload().map_or(0, |payload| payload.len() as u32));
        put_packet(out, packer.channels[0], &packet.0);
        if packer.reported_ms.is_none_or(|reported_ms| pts_ms - reported_ms >= REPORT_INTERVAL_MS) {
            packer.reported_ms = Some(pts_ms);
            put_packet(out, packer.channels[1], &packet.sender_report(unix_ms, packer.packets, packer.payload_bytes));
        }
    }
}
