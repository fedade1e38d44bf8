//! A session that plays: its tracks' packets in order, over TCP or UDP, each with its time.

use std::task::Poll;

use bytes::Bytes;
use tokio::time::Instant;

use super::connection::Connection;
use super::datagrams::{MAX_DATAGRAM_BYTES, Ports, Reorder};
use super::message::{Reply, pair, parameter};
use super::rtp::{Packet, Report, reports};
use super::sdp::{Media, control_url};
use crate::media::fault::Fault;
use crate::media::timing::RtpClock;

pub struct Player {
    connection: Connection,
    tracks: Vec<Track>,
    clock: RtpClock,
    first_arrival: Option<Instant>,
    /// Empty over TCP.
    scratch: Vec<u8>,
}

struct Track {
    url: String,
    channels: [u16; 2],
    ports: Option<Ports>,
    order: Reorder,
    has_ended: bool,
}

pub struct Arrival {
    /// Its place among the tracks that were asked for.
    pub track: usize,
    pub packet: Packet,
    pub time_ms: i64,
}

impl Player {
    /// `base` is what the tracks' names are relative to.
    pub async fn start(mut connection: Connection, base: &str, media: &[&Media]) -> Result<Self, Fault> {
        let mut tracks = Vec::new();
        for (channel, media) in (0..).step_by(2).zip(media) {
            let url = control_url(base, media.control.as_deref());
            let ports = match connection.peer {
                Some(server) => Some(Ports::open(server).await?),
                None => None,
            };
            let interleaved = || Ok(format!("RTP/AVP/TCP;unicast;interleaved={channel}-{}", channel + 1));
            let wanted = ports.as_ref().map_or_else(interleaved, Ports::transport)?;
            let reply = connection.request("SETUP", &url, &[("Transport", &wanted)]).await?;
            let granted = reply.header("Transport").unwrap_or_default();
            if let Some((ports, theirs)) = ports.as_ref().zip(pair(granted, "server_port")) {
                ports.knock(theirs).await;
            }
            let channels = pair(granted, "interleaved").unwrap_or([channel, channel + 1]);
            tracks.push(Track { url, channels, ports, order: Reorder::default(), has_ended: false });
        }
        let reply = connection.request("PLAY", &connection.url.clone(), &[("Range", "npt=0.000-")]).await?;
        let starts = tracks.iter().map(|track| start_stamp(&reply, &track.url));
        let clock = RtpClock::new(media.iter().map(|media| media.clock_rate).zip(starts));
        let scratch = vec![0; if connection.peer.is_some() { MAX_DATAGRAM_BYTES } else { 0 }];
        Ok(Self { connection, tracks, clock, first_arrival: None, scratch })
    }

    pub fn has_lost_packets(&self) -> bool {
        self.tracks.iter().any(|track| track.order.has_lost_any)
    }

    /// `None` once every track has said goodbye.
    pub async fn next(&mut self) -> Result<Option<Arrival>, Fault> {
        loop {
            let now_ms = self.now_ms();
            if let Some((at, packet)) =
                self.tracks.iter_mut().enumerate().find_map(|(at, track)| Some((at, track.order.pop(now_ms)?)))
            {
                return Ok(Some(self.arrival(at, packet)));
            }
            if self.tracks.iter().all(|track| track.has_ended) {
                return Ok(None);
            }
            self.connection.keep_alive().await?;
            let (at, is_report, data) = self.receive().await?;
            if is_report {
                self.take_reports(at, &data);
            } else if let Some(packet) = Packet::read(data) {
                self.first_arrival.get_or_insert_with(Instant::now);
                let (now_ms, track) = (self.now_ms(), &mut self.tracks[at]);
                match track.ports {
                    Some(_) => track.order.push(packet, now_ms),
                    None => return Ok(Some(self.arrival(at, packet))),
                }
            }
        }
    }

    fn now_ms(&self) -> i64 {
        self.first_arrival.map_or(0, |first| first.elapsed().as_millis() as i64)
    }

    fn arrival(&mut self, track: usize, packet: Packet) -> Arrival {
        Arrival { track, time_ms: self.clock.time_ms(track, packet.stamp(), self.now_ms()), packet }
    }

    fn take_reports(&mut self, at: usize, data: &[u8]) {
        for report in reports(data) {
            match report {
                Report::Time { stamp, clock_ms } => self.clock.take_report(at, stamp, clock_ms),
                Report::Goodbye => self.tracks[at].has_ended = true,
            }
        }
    }

    /// A track's place, whether this is RTCP, and the bytes.
    async fn receive(&mut self) -> Result<(usize, bool, Bytes), Fault> {
        let Self { connection, tracks, scratch, .. } = self;
        loop {
            let datagram = std::future::poll_fn(|context| {
                // Sound first, since it is too sparse to starve the pictures.
                for (at, track) in tracks.iter().enumerate().rev() {
                    if let Some(Poll::Ready(received)) = track.ports.as_ref().map(|ports| ports.poll(context, scratch))
                    {
                        return Poll::Ready(received.map(|(is_report, data)| (at, is_report, data)));
                    }
                }
                Poll::Pending
            });
            let (channel, data) = tokio::select! {
                biased;
                packet = connection.packet() => packet?,
                datagram = datagram => return Ok(datagram?),
            };
            if let Some(at) = tracks.iter().position(|track| track.channels.contains(&channel.into())) {
                return Ok((at, tracks[at].channels[1] == u16::from(channel), data));
            }
        }
    }
}

/// The track's `rtptime` in `RTP-Info`. Servers name the track by its whole URL, with any host, or by its end.
fn start_stamp(reply: &Reply, url: &str) -> Option<u32> {
    let name = |url: &str| url.rsplit('/').next().map(str::to_owned);
    let mut entries = reply.header("RTP-Info")?.split(',');
    let entry = entries.find(|entry| parameter(entry, "url").and_then(name) == name(url))?;
    parameter(entry, "rtptime")?.parse().ok()
}
