//! A caller's handshake, and the answers to it. The library panics on what it lacks, so that is refused first.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use srt_protocol::connection::Connection;
use srt_protocol::packet::{
    ControlTypes, CoreRejectReason, HandshakeControlInfo, HandshakeVsInfo, HsV5Info, RejectReason, ServerRejectReason,
    ShakeType, SocketId, SrtControlPacket, SrtShakeFlags,
};
use srt_protocol::protocol::pending_connection::ConnectionResult;
use srt_protocol::protocol::pending_connection::listen::Listen;
use srt_protocol::settings::{ConnInitSettings, KeySettings};

use crate::media::fault::Fault;
use crate::media::ingest::{KEY_IN_USE, UNKNOWN_KEY};
use crate::media::protocols::srt::wire::{
    FIXED_BYTES, bytes_of, handshake_in, packet, read_handshake, state_abilities,
};
use crate::secret::Secret;

/// SRT's own 120 ms leave a distant encoder only one try to send a lost packet again. A caller may ask for more.
const SHORTEST_LATENCY: Duration = Duration::from_millis(300);

const UNSUPPORTED: &str = "it needs SRT 1.3 or later in live mode, with no packet filter or bonding";
const NOT_A_PUBLISHER: &str = "its stream id asks for another mode than publish";
const UNEXPECTED_PASSPHRASE: &str = "it has a passphrase, and its task has none";
const NO_PASSPHRASE: &str = "its task has a passphrase, and it has none";
const WRONG_PASSPHRASE: &str = "its passphrase is not its task's";

pub enum Stage {
    Induction,
    Conclusion { cookie: i32 },
}

/// `None` for anything but a caller's handshake. It is safe for anybody's bytes.
pub fn stage_of(datagram: &[u8]) -> Option<Stage> {
    let (words, _) = datagram.get(..FIXED_BYTES)?.as_chunks::<4>();
    match (words[0], i32::from_be_bytes(words[9])) {
        ([0x80, 0, 0, 0], 1) if datagram.len() == FIXED_BYTES => Some(Stage::Induction),
        ([0x80, 0, 0, 0], -1) => Some(Stage::Conclusion { cookie: i32::from_be_bytes(words[11]) }),
        _ => None,
    }
}

#[derive(Clone)]
pub struct Call {
    peer: SocketAddr,
    shake: HandshakeControlInfo,
    has_other_extensions: bool,
}

impl Call {
    pub fn read(datagram: &[u8], peer: SocketAddr) -> Result<Self, Fault> {
        let (shake, others) = read_handshake(datagram)?;
        Ok(Self { peer, shake, has_other_extensions: !others.is_empty() })
    }

    pub fn key(&self) -> Result<Secret, &'static str> {
        key_in(self.details()?.sid.as_deref().unwrap_or_default()).map(Secret::new)
    }

    /// Answers an induction.
    pub fn invitation(&self, syn_cookie: i32) -> Vec<u8> {
        self.answer(HandshakeControlInfo { syn_cookie, info: no_details(), ..self.shake.clone() })
    }

    pub fn refusal(&self, why: &str) -> Vec<u8> {
        let reason: RejectReason = match why {
            UNKNOWN_KEY => ServerRejectReason::Forbidden.into(),
            KEY_IN_USE => ServerRejectReason::Conflict.into(),
            NOT_A_PUBLISHER => ServerRejectReason::BadMode.into(),
            UNSUPPORTED => ServerRejectReason::Unimplemented.into(),
            UNEXPECTED_PASSPHRASE | NO_PASSPHRASE => CoreRejectReason::Unsecure.into(),
            WRONG_PASSPHRASE => CoreRejectReason::BadSecret.into(),
            _ => ServerRejectReason::Down.into(),
        };
        let shake_type = ShakeType::Rejection(reason);
        self.answer(HandshakeControlInfo { shake_type, info: no_details(), ..self.shake.clone() })
    }

    /// Returns the connection, and the answer that opens it.
    pub fn accept(&self, passphrase: Option<&Secret>, now: Instant) -> Result<(Connection, Vec<u8>), &'static str> {
        let details = self.details()?;
        let key_settings = match (passphrase, &details.ext_km) {
            (None, None) => None,
            (None, Some(_)) => return Err(UNEXPECTED_PASSPHRASE),
            (Some(own), Some(SrtControlPacket::KeyRefreshRequest(_))) => {
                let passphrase = own.expose().to_owned().try_into().map_err(|_| WRONG_PASSPHRASE)?;
                Some(KeySettings { key_size: details.key_size, passphrase })
            }
            (Some(_), _) => return Err(NO_PASSPHRASE),
        };
        let Some(SrtControlPacket::HandshakeRequest(request)) = &details.ext_hs else { return Err(UNSUPPORTED) };
        let recv_latency = request.send_latency.max(SHORTEST_LATENCY);
        let mut listener = Listen::new(ConnInitSettings { key_settings, recv_latency, ..Default::default() }, false);
        let mut hear =
            |shake| listener.handle_packet(now, Ok((packet(SocketId(0), ControlTypes::Handshake(shake)), self.peer)));
        // The library's listener takes only a cookie of its own making, so it is led through the first step again.
        let induction =
            HandshakeControlInfo { shake_type: ShakeType::Induction, info: no_details(), ..self.shake.clone() };
        let ConnectionResult::SendPacket((invitation, _)) = hear(induction) else { return Err(UNSUPPORTED) };
        let syn_cookie = handshake_in(invitation).ok_or(UNSUPPORTED)?.syn_cookie;
        match hear(HandshakeControlInfo { syn_cookie, ..self.shake.clone() }) {
            ConnectionResult::Connected(Some((answer, _)), connection) => {
                let mut answer = HandshakeControlInfo {
                    syn_cookie: self.shake.syn_cookie,
                    ..handshake_in(answer).ok_or(UNSUPPORTED)?
                };
                state_abilities(&mut answer, SrtShakeFlags::empty());
                Ok((connection, self.answer(answer)))
            }
            _ => Err(WRONG_PASSPHRASE),
        }
    }

    fn details(&self) -> Result<&HsV5Info, &'static str> {
        match &self.shake.info {
            HandshakeVsInfo::V5(details) if !self.has_other_extensions => Ok(details),
            _ => Err(UNSUPPORTED),
        }
    }

    fn answer(&self, shake: HandshakeControlInfo) -> Vec<u8> {
        bytes_of(&packet(self.shake.socket_id, ControlTypes::Handshake(shake)))
    }
}

fn no_details() -> HandshakeVsInfo {
    HandshakeVsInfo::V5(HsV5Info::default())
}

/// A stream id is the key, or names it as the resource in SRT's own syntax. A missing mode is taken for `publish`.
fn key_in(stream_id: &str) -> Result<&str, &'static str> {
    let Some(fields) = stream_id.strip_prefix("#!::") else { return Ok(stream_id) };
    let field = |name| fields.split(',').find_map(|field| field.strip_prefix(name));
    match field("m=") {
        None | Some("publish") => field("r=").map(|key| key.strip_prefix("live/").unwrap_or(key)).ok_or(UNKNOWN_KEY),
        Some(_) => Err(NOT_A_PUBLISHER),
    }
}

#[cfg(test)]
mod tests {
    use srt_protocol::options::SrtVersion;
    use srt_protocol::packet::SeqNumber;
    use srt_protocol::protocol::pending_connection::connect::Connect;

    use super::*;

    #[test]
    fn an_answer_states_what_callers_built_on_gosrt_insist_on() {
        let (peer, now) = (SocketAddr::from(([127, 0, 0, 1], 9000)), Instant::now());
        let mut caller = Connect::new(peer, peer.ip(), ConnInitSettings::default(), None, SeqNumber::new_truncate(1));
        let call_of = |step| {
            let ConnectionResult::SendPacket((sent, _)) = step else { panic!("the caller sent nothing") };
            Call::read(&bytes_of(&sent), peer).unwrap()
        };
        let invitation = read_handshake(&call_of(caller.handle_tick(now)).invitation(7)).unwrap().0;
        let call =
            call_of(caller.handle_packet(Ok((packet(SocketId(0), ControlTypes::Handshake(invitation)), peer)), now));
        let answer = Call::read(&call.accept(None, now).unwrap().1, peer).unwrap();
        let Some(SrtControlPacket::HandshakeResponse(own)) = &answer.details().unwrap().ext_hs else { panic!() };
        let timed = SrtShakeFlags::TSBPDSND | SrtShakeFlags::TSBPDRCV | SrtShakeFlags::TLPKTDROP;
        assert!(own.flags.contains(timed | SrtShakeFlags::NAKREPORT | SrtShakeFlags::REXMITFLG), "{:?}", own.flags);
        assert!(own.version >= SrtVersion::new(1, 4, 1));
    }

    #[test]
    fn a_stream_id_gives_its_key_in_either_spelling() {
        for stream_id in ["k=1", "#!::r=k=1,m=publish", "#!::m=publish,u=me,r=live/k=1", "#!::r=k=1"] {
            assert_eq!(key_in(stream_id), Ok("k=1"), "{stream_id}");
        }
        assert_eq!([key_in("#!::r=k,m=request"), key_in("#!::m=publish")], [Err(NOT_A_PUBLISHER), Err(UNKNOWN_KEY)]);
    }
}
