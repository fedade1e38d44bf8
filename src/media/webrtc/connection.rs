//! One peer: answering its offer, and moving datagrams between its sockets and `str0m`.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use str0m::change::SdpOffer;
use str0m::channel::ChannelId;
use str0m::media::{MediaKind, Mid};
use str0m::net::{Protocol, Receive, Transmit};
use str0m::{Candidate, Event, IceCreds, Input, Output, Rtc};
use tokio::io::ReadBuf;
use tokio::net::UdpSocket;

use super::peers::Inbox;
use super::{Codec, Knock, Offer, Peers, Refusal};
use crate::media::fault::Fault;
use crate::media::shared_port;
use crate::media::work::guarded_sync;
use crate::stream::Kind;
use crate::stream::status::{IngestLink, IngestProtocol};

pub(super) const MAX_DATAGRAM_BYTES: usize = 2000;
/// For connecting, and for any silence after that. Peers send checks or reports at least every 8 s.
const PATIENCE: Duration = Duration::from_secs(15);
/// A peer checks from each of its addresses, and each takes a socket.
const MAX_PATHS: usize = 8;
/// Sound is not sent again, so waiting for a lost block only holds up those after it.
const REORDERED_BLOCKS: usize = 3;
/// Enough for a large keyframe, so that only time ends the wait for a packet that is sent again.
const REORDERED_VIDEO_PACKETS: usize = 1000;
/// With their payload types and those for resending: baseline, constrained baseline, main, constrained high and high.
const H264_PROFILES: [(u8, u8, u32); 5] =
    [(127, 121, 0x42001f), (108, 109, 0x42e01f), (123, 119, 0x4d001f), (112, 113, 0x640c1f), (114, 115, 0x64001f)];

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Publisher,
    Viewer,
    /// Always with VP8, which every browser has, so that any guest can take any other's video.
    Guest,
}

/// One track that has been agreed on.
#[derive(Clone, Copy)]
pub struct Line {
    pub(super) mid: Mid,
    pub kind: Kind,
    pub is_incoming: bool,
}

pub struct Connection {
    pub(super) rtc: Box<Rtc>,
    /// In the order of the offer.
    pub lines: Vec<Line>,
    pub video_codec: Codec,
    pub last_heard: Instant,
    pub link: IngestLink,
    began: Instant,
    is_connected: bool,
    channel: Option<ChannelId>,
    port: SocketAddr,
    /// `str0m` wants to know at which of ours a datagram came in, which nothing here depends on.
    own_address: SocketAddr,
    /// The one that was heard from last is first.
    paths: VecDeque<(SocketAddr, UdpSocket)>,
    inbox: Inbox,
}

impl Connection {
    /// Also returns the answer.
    pub fn accept(offer: &Offer, role: Role, peers: &Peers) -> Result<(Self, String), Refusal> {
        let sdp = offer.sdp.expose();
        let takes_h264 = role == Role::Viewer || (role == Role::Publisher && sdp.to_uppercase().contains("H264/90000"));
        let video_codec = if takes_h264 { Codec::H264 } else { Codec::Vp8 };
        let (rtc, answer) = guarded_sync(|| negotiate(offer, role, video_codec))
            .map_err(|fault| Refusal::new(400, format!("the offer cannot be used: {fault}")))?;
        let lines = agreed_lines(&rtc, &answer, role)?;
        let (now, answer) = (Instant::now(), with_tracks_paired(answer, &rtc, &lines));
        let connection = Self {
            rtc,
            lines,
            video_codec,
            last_heard: now,
            link: IngestProtocol::WebRtc.into(),
            began: now,
            is_connected: false,
            channel: None,
            port: offer.port,
            own_address: offer.addresses[0],
            paths: VecDeque::new(),
            inbox: peers.add(&offer.session),
        };
        Ok((connection, answer))
    }

    /// False if the peer said goodbye first.
    pub async fn connect(&mut self) -> Result<bool, Fault> {
        while !self.is_connected && self.next().await?.is_some() {}
        Ok(self.is_connected)
    }

    /// `None` at the peer's goodbye. Safe to cancel.
    pub async fn next(&mut self) -> Result<Option<Event>, Fault> {
        let mut room = [0; MAX_DATAGRAM_BYTES];
        loop {
            let due = match self.rtc.poll_output().map_err(Fault::new)? {
                Output::Event(Event::Closed) => return Ok(None),
                Output::Event(event) => return Ok(Some(self.note(event))),
                Output::Transmit(datagram) => {
                    self.transmit(&datagram);
                    continue;
                }
                Output::Timeout(due) => due,
            };
            let give_up = if self.is_connected { self.last_heard } else { self.began } + PATIENCE;
            if Instant::now() >= give_up || !self.rtc.is_alive() {
                let unreached = "it never reached the WebRTC port; check the firewall and webrtc_public_address";
                return Err(Fault::outage(if self.is_connected { "it stopped answering" } else { unreached }));
            }
            tokio::select! {
                biased;
                () = self.inbox.goodbye.cancelled() => return Ok(None),
                Some(knock) = self.inbox.knocks.recv() => self.open_path(knock)?,
                (at, size) = std::future::poll_fn(|context| poll_paths(&self.paths, &mut room, context)) => {
                    self.paths.swap(0, at);
                    self.take(self.paths[0].0, &room[..size]);
                }
                () = tokio::time::sleep_until(due.min(give_up).into()) => self.advance()?,
            }
        }
    }

    /// Over the peer's data channel. False until that is open.
    pub fn tell(&mut self, text: &str) -> bool {
        let channel = self.channel.and_then(|id| self.rtc.channel(id));
        channel.is_some_and(|mut channel| channel.write(false, text.as_bytes()).unwrap_or(false))
    }

    /// Has `str0m` do what is due, such as cutting a sample into packets.
    pub(super) fn advance(&mut self) -> Result<(), Fault> {
        self.rtc.handle_input(Input::Timeout(Instant::now())).map_err(Fault::new)
    }

    fn note(&mut self, event: Event) -> Event {
        match &event {
            Event::Connected => self.is_connected = true,
            Event::ChannelOpen(id, _) => self.channel = Some(*id),
            Event::MediaIngressStats(stats) if Some(stats.mid) == self.measured_line() => {
                self.link.round_trip_ms = stats.rtt.map(|trip| (trip.as_micros() / 100) as f64 / 10.0);
                let loss = stats.loss.map(|share| (f64::from(share) * 1000.0).round() / 10.0);
                self.link.loss_percent = loss.or(self.link.loss_percent);
            }
            _ => {}
        }
        event
    }

    /// The peer's video if it sends any, since that has the most packets.
    fn measured_line(&self) -> Option<Mid> {
        self.lines.iter().filter(|line| line.is_incoming).min_by_key(|line| line.kind).map(|line| line.mid)
    }

    fn open_path(&mut self, Knock { from, datagram, .. }: Knock) -> Result<(), Fault> {
        if self.paths.iter().all(|(known, _)| *known != from) {
            self.paths.truncate(MAX_PATHS - 1);
            self.paths.push_back((from, UdpSocket::from_std(shared_port::socket_for(self.port, from)?)?));
        }
        self.take(from, &datagram);
        Ok(())
    }

    /// Anyone can forge a sender's address, so a datagram that makes no sense ends nothing.
    fn take(&mut self, from: SocketAddr, datagram: &[u8]) {
        let Ok(received) = Receive::new(Protocol::Udp, from, self.own_address, datagram) else { return };
        let now = Instant::now();
        let input = Input::Receive(now, received);
        if self.rtc.accepts(&input) && self.rtc.handle_input(input).is_ok() {
            self.last_heard = now;
        }
    }

    /// Only to an address that has knocked, so an offer cannot aim the service at somebody else.
    fn transmit(&self, datagram: &Transmit) {
        if let Some((_, socket)) = self.paths.iter().find(|(peer, _)| *peer == datagram.destination) {
            // One that does not fit in the buffer is lost, and asked for again.
            let _ = socket2::SockRef::from(socket).send(&datagram.contents);
        }
    }
}

/// Tells the peer at once, however the session has ended.
impl Drop for Connection {
    fn drop(&mut self) {
        if std::thread::panicking() || self.rtc.close().is_err() {
            return;
        }
        loop {
            match self.rtc.poll_output() {
                Ok(Output::Transmit(datagram)) => self.transmit(&datagram),
                Ok(Output::Event(_)) => {}
                Ok(Output::Timeout(_)) | Err(_) => return,
            }
        }
    }
}

fn poll_paths(
    paths: &VecDeque<(SocketAddr, UdpSocket)>,
    room: &mut [u8],
    context: &mut Context,
) -> Poll<(usize, usize)> {
    for (at, (peer, socket)) in paths.iter().enumerate() {
        let mut filled = ReadBuf::new(room);
        // An error only says that an earlier datagram was not delivered.
        while let Poll::Ready(from) = socket.poll_recv_from(context, &mut filled) {
            if from.is_ok_and(|from| from == *peer) {
                return Poll::Ready((at, filled.filled().len()));
            }
            filled.clear();
        }
    }
    Poll::Pending
}

fn negotiate(offer: &Offer, role: Role, video: Codec) -> Result<(Box<Rtc>, String), Fault> {
    let credentials = IceCreds { ufrag: offer.session.clone(), pass: offer.password.expose().to_owned() };
    let mut settings = Rtc::builder()
        .set_ice_lite(true)
        .set_local_ice_credentials(credentials)
        .set_stats_interval((role != Role::Viewer).then_some(Duration::from_secs(2)))
        .set_reordering_size_audio(REORDERED_BLOCKS)
        .set_reordering_size_video(REORDERED_VIDEO_PACKETS)
        // Players line sound up with the picture only once they have had a report of each.
        .set_rtcp_report_interval_audio(Duration::from_secs(1))
        .clear_codecs()
        .enable_opus(true, false)
        .enable_vp8(video == Codec::Vp8);
    for (own, resend, profile) in H264_PROFILES.into_iter().filter(|_| video == Codec::H264) {
        settings.codec_config().add_h264(own.into(), Some(resend.into()), true, profile);
    }
    let mut rtc = Box::new(settings.build(Instant::now()));
    if offer.addresses.is_empty() {
        return Err("the node has no address".into());
    }
    for address in &offer.addresses {
        rtc.add_local_candidate(Candidate::host(*address, "udp").map_err(Fault::new)?);
    }
    // Publishers and viewers may offer both ways, and must be answered with one.
    let one_way = if role == Role::Viewer { "a=recvonly" } else { "a=sendonly" };
    let asked = SdpOffer::from_sdp_string(&offer.sdp.expose().replace("a=sendrecv", one_way));
    // The parser's own words may quote the peer's password.
    let asked = asked.map_err(|_| "it is not a WebRTC session description")?;
    let answer = rtc.sdp_api().accept_offer(asked).map_err(Fault::new)?;
    Ok((rtc, answer.to_sdp_string()))
}

/// Browsers keep two tracks in sync only if they are of one stream, and `str0m` gives each track its own.
fn with_tracks_paired(answer: String, rtc: &Rtc, lines: &[Line]) -> String {
    let sent = |kind| {
        lines.iter().filter(move |line| !line.is_incoming && line.kind == kind).filter_map(|line| rtc.media(line.mid))
    };
    sent(Kind::Video).zip(sent(Kind::Audio)).fold(answer, |answer, (video, audio)| {
        let [own, shared] = [audio, video].map(|media| format!("msid:{} ", media.stream_id()));
        answer.replace(&own, &shared).replace(audio.cname(), video.cname())
    })
}

/// An offer is taken whole or not at all, so that nobody goes on air with half of a stream.
fn agreed_lines(rtc: &Rtc, answer: &str, role: Role) -> Result<Vec<Line>, Refusal> {
    let (refuse, mut lines) = (|why: &str| Err(Refusal::new(422, why)), Vec::new());
    let mids = answer.lines().filter_map(|line| line.strip_prefix("a=mid:"));
    for media in mids.filter_map(|mid| rtc.media(mid.trim().into())) {
        let kind = if media.kind() == MediaKind::Video { Kind::Video } else { Kind::Audio };
        match (kind, role) {
            _ if !media.remote_pts().is_empty() => {}
            (Kind::Audio, _) => return refuse("the sound must be Opus"),
            (Kind::Video, Role::Guest) => return refuse("the video must be VP8"),
            (Kind::Video, Role::Viewer) => return refuse("the player must take H.264 with packetization-mode=1"),
            (Kind::Video, Role::Publisher) => {
                return refuse("the video must be VP8, or H.264 up to the high profile with packetization-mode=1");
            }
        }
        if media.direction().is_receiving() || media.direction().is_sending() {
            lines.push(Line { mid: media.mid(), kind, is_incoming: media.direction().is_receiving() });
        }
    }
    let count =
        |kind| lines.iter().filter(|line| line.kind == kind && line.is_incoming == (role != Role::Viewer)).count();
    match [Kind::Video, Kind::Audio].map(count) {
        _ if answer.contains("a=simulcast") => refuse("simulcast is not taken; send one layer"),
        [0, 0] if role == Role::Viewer => refuse("the offer must receive video, sound or both"),
        [0, 0] => refuse("the offer must send video, sound or both"),
        [0 | 1, 0 | 1] => Ok(lines),
        _ => refuse("the offer may have one video track and one audio track"),
    }
}
