//! Reading an RTSP stream: choosing its tracks, and making frames of their packets.

use std::collections::VecDeque;

use futures_util::stream::try_unfold;
use tokio::sync::mpsc;

use super::connection::{Connection, Opening};
use super::player::{Arrival, Player};
use super::sdp::{Description, Media, control_url};
use crate::media::context::Context;
use crate::media::fault::Fault;
use crate::media::formats::left_out::{self, Listed};
use crate::media::frames::{Frame, Raw, Track};
use crate::media::gstreamer::{Chain, best_element, parser_for};
use crate::media::source::{Body, Reader, Stamper, Times, read_container};
use crate::media::work::{blocking, spawn};
use crate::stream::codec::Codec;
use crate::stream::{Address, Kind, LiveSource, RtspTransport, UrlParts};

const TRANSPORT_STREAM: &str = "MP2T";
/// Of each kind. Any more are not looked at.
const MAX_TRACKS: usize = 16;
const QUEUED_PACKETS: usize = 256;
/// GStreamer's times are unsigned, and a track may start before zero.
const BIAS_MS: i64 = 3_600_000;
const LOSS_WARNING: &str = "packets are lost on the way, which damages the picture; set the source's transport to tcp";

pub async fn read(live: &LiveSource, url: UrlParts<'_>, context: &Context) -> Result<Reader, Fault> {
    let opening = Opening {
        method: "DESCRIBE",
        headers: &[("Accept", "application/sdp")],
        body: "",
        uses_datagrams: live.transport == Some(RtspTransport::Udp),
    };
    let address = Address::new(&format!("{}://{}/{}", url.scheme, url.authority, url.rest));
    let (mut connection, reply) =
        Connection::open(&context.network_for_source(), address, live.login(), opening).await?;
    let description = Description::read(&String::from_utf8_lossy(&reply.body));
    let base = ["Content-Base", "Content-Location"].into_iter().find_map(|name| reply.header(name));
    let base = base.filter(|base| base.contains("://")).unwrap_or(&connection.url).to_owned();
    connection.url = control_url(&base, description.control.as_deref());
    if let Some(media) = description.media.iter().find(|media| media.encoding == TRANSPORT_STREAM) {
        return read_container(payloads(Player::start(connection, &base, &[media]).await?), 0, live.tracks).await;
    }

    let (mut chosen, mut unpackers, mut ready) = (Vec::new(), Vec::<Unpacker>::new(), VecDeque::new());
    for kind in [Kind::Video, Kind::Audio] {
        if let Some((media, unpacker)) = choose(&description, kind, live.tracks.of(kind), &mut ready).await? {
            ready.push_back(Raw::Announce(unpacker.track));
            unpackers.push(unpacker);
            chosen.push(media);
        }
    }
    for media in description.media.iter().filter(|media| media.kind().is_none()) {
        let (name, encoding) = (&media.name, &media.encoding);
        ready.push_back(Raw::Warning(format!(
            "its {name} track ({encoding}) is left out; only video and audio are relayed"
        )));
    }
    if chosen.is_empty() {
        return Err("it has no audio or video that can be read".into());
    }
    let frames =
        Frames { player: Player::start(connection, &base, &chosen).await?, unpackers, ready, has_warned: false };
    Ok(Reader::new(try_unfold(frames, async |mut frames| Ok(frames.next().await?.map(|raw| (raw, frames))))))
}

/// The wanted track of this kind, or else the first that can be read. What is left out is added to `warnings`.
async fn choose<'a>(
    description: &'a Description,
    kind: Kind,
    wanted: Option<u8>,
    warnings: &mut VecDeque<Raw>,
) -> Result<Option<(&'a Media, Unpacker)>, Fault> {
    // A camera's channel for talking back is listed last, and is no track of ours.
    let all = description.media.iter().filter(|media| media.kind() == Some(kind)).enumerate();
    let all: Vec<_> = all.filter(|(number, media)| *number == 0 || !media.is_send_only).take(MAX_TRACKS).collect();
    let mut readable = Vec::new();
    for &(number, media) in &all {
        match Unpacker::start(media, kind).await? {
            Some(unpacker) => readable.push((number, media, unpacker)),
            None if kind == Kind::Audio => warnings.push_back(Raw::Warning(left_out::unknown_audio(&media.encoding))),
            None => {}
        }
    }
    if readable.is_empty() {
        return match all.first().filter(|_| kind == Kind::Video) {
            Some((_, media)) => Err(Fault::fatal(format!("unsupported codec {} over RTSP", media.encoding))),
            None => Ok(None),
        };
    }
    let listed: Vec<Listed> = readable.iter().map(|(number, media, _)| (*number, media.encoding.clone())).collect();
    let at = listed.iter().position(|(number, _)| Some(*number) == wanted.map(usize::from)).unwrap_or(0);
    let (number, media, unpacker) = readable.swap_remove(at);
    warnings.extend(left_out::other_tracks(kind, &listed, number, wanted).map(Raw::Warning));
    Ok(Some((media, unpacker)))
}

/// A transport stream has its own times, so only the bytes matter.
fn payloads(mut player: Player) -> Body {
    let (sender, chunks) = mpsc::channel(QUEUED_PACKETS);
    let producer = spawn(async move {
        while let Some(arrival) = player.next().await.transpose() {
            let chunk = arrival.map(|arrival| arrival.packet.payload().unwrap_or_default());
            let is_last = chunk.is_err();
            if sender.send(chunk).await.is_err() || is_last {
                return;
            }
        }
    });
    Body::of_channel(chunks, producer)
}

struct Frames {
    player: Player,
    unpackers: Vec<Unpacker>,
    ready: VecDeque<Raw>,
    has_warned: bool,
}

impl Frames {
    async fn next(&mut self) -> Result<Option<Raw>, Fault> {
        while self.ready.is_empty() {
            let Some(arrival) = self.player.next().await? else { break };
            self.ready.extend(self.unpackers[arrival.track].unpack(arrival)?.into_iter().map(Raw::Frame));
            if self.player.has_lost_packets() && !std::mem::replace(&mut self.has_warned, true) {
                self.ready.push_back(Raw::Warning(LOSS_WARNING.to_owned()));
            }
        }
        Ok(self.ready.pop_front())
    }
}

struct Unpacker {
    track: Track,
    caps: gst::Caps,
    chain: Chain,
    stamper: Stamper,
}

impl Unpacker {
    /// `None` if nothing that is installed can unpack the track.
    async fn start(media: &Media, kind: Kind) -> Result<Option<Self>, Fault> {
        let (track, caps) = (Track::main(kind), media.caps());
        let codec = Codec::find(|codec| codec.kind == kind && codec.rtp_names.contains(&media.encoding.as_str()));
        if media.clock_rate == 0 {
            return Ok(None);
        }
        blocking(move || {
            let Some(depayloader) = best_element(gst::ElementFactoryType::DEPAYLOADER, &caps) else { return Ok(None) };
            let chain = Chain::new([vec![depayloader], parser_for(codec)?].concat())?;
            Ok(Some(Self { track, caps, chain, stamper: Stamper::new(track, Times::AsStamped, true) }))
        })
        .await
    }

    fn unpack(&mut self, Arrival { packet, time_ms, .. }: Arrival) -> Result<Vec<Frame>, Fault> {
        let mut buffer = gst::Buffer::from_slice(packet.0);
        buffer.make_mut().set_pts(gst::ClockTime::from_mseconds((time_ms + BIAS_MS).max(0) as u64));
        let frames = self.chain.push(&self.caps, buffer)?.into_iter().map(|piece| {
            let (dts_ms, pts_ms) = self.stamper.stamp(&piece.buffer, None, &piece.format);
            Frame { dts_ms, cts_ms: (pts_ms - dts_ms) as i32, ..piece.into_frame() }
        });
        Ok(frames.collect())
    }
}
