//! One caller's connection: datagrams in, the stream and replies out. It reads no clock.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use srt_protocol::connection::DuplexConnection;
use srt_protocol::packet::{Acknowledgement, ControlTypes, Packet, SeqNumber, SrtControlPacket, TimeSpan, TimeStamp};

use super::handshake::{Call, Stage, bytes_of, packet, stage_of};
use crate::media::fault::Fault;
use crate::secret::Secret;
use crate::stream::status::{IngestLink, IngestProtocol};

const LOSS_SECONDS: usize = 10;
/// More than the longest latency that a caller can ask for.
const FAR_AHEAD: Duration = Duration::from_secs(70);

pub struct Session {
    connection: DuplexConnection,
    /// The answer to its handshake, which it asks for until it has heard it.
    answer: Vec<u8>,
    owes_answer: bool,
    has_said_goodbye: bool,
    /// The newest packet, and how far our clock was ahead of its stamp when it came.
    newest: Option<(SeqNumber, TimeSpan)>,
    round_trip: Option<TimeSpan>,
    /// Once a second: the packets so far that came at once, and those that did not.
    counts: VecDeque<(u64, u64)>,
}

impl Session {
    pub fn accept(call: &Call, passphrase: Option<&Secret>, now: Instant) -> Result<Self, &'static str> {
        let (connection, answer) = call.accept(passphrase, now)?;
        Ok(Self {
            connection: DuplexConnection::new(connection),
            answer,
            owes_answer: true,
            has_said_goodbye: false,
            newest: None,
            round_trip: None,
            counts: [(0, 0)].into(),
        })
    }

    /// Packets are stamped anew by our own clock. The library follows a caller's clock only while the delay is steady,
    /// and otherwise loses its place once the stamps wrap around.
    pub fn take(&mut self, datagram: &[u8], now: Instant) {
        if let Some(stage) = stage_of(datagram) {
            self.owes_answer |= self.newest.is_none() && matches!(stage, Stage::Conclusion { .. });
            return;
        }
        let (settings, parsed) = (self.connection.settings(), Packet::parse(&mut &datagram[..], false));
        let Some(mut packet) = parsed.ok().filter(|packet| packet.dest_sockid() == settings.local_sockid) else {
            return;
        };
        let (peer, stamp) =
            (settings.remote, TimeStamp::from_micros((now - settings.socket_start_time).as_micros() as u32));
        match &mut packet {
            Packet::Data(data) => {
                // One that is sent again keeps the time at which it should have come.
                let earlier = self.newest.filter(|(newest, _)| data.seq_number <= *newest);
                let (_, lead) = *self.newest.insert(earlier.unwrap_or((data.seq_number, stamp - data.timestamp)));
                data.timestamp = data.timestamp + lead;
            }
            Packet::Control(control) => match control.control_type {
                ControlTypes::Ack2(_)
                | ControlTypes::KeepAlive
                | ControlTypes::DropRequest { .. }
                | ControlTypes::Srt(SrtControlPacket::KeyRefreshRequest(_)) => control.timestamp = stamp,
                ControlTypes::Shutdown => return self.has_said_goodbye = true,
                _ => return,
            },
        }
        self.connection.handle_packet_input(now, Ok((packet, peer)));
    }

    pub fn next_reply(&mut self, now: Instant) -> Option<Vec<u8>> {
        if std::mem::take(&mut self.owes_answer) {
            return Some(self.answer.clone());
        }
        let (packet, _) = self.connection.next_packet(now)?;
        if let Some(ControlTypes::Ack(Acknowledgement::Full(_, figures, _))) =
            packet.control().map(|sent| &sent.control_type)
        {
            self.round_trip = Some(figures.rtt.mean());
        }
        Some(bytes_of(&packet))
    }

    /// The part of the stream that is due. After a goodbye that is all of it.
    pub fn release(&mut self, now: Instant) -> Vec<u8> {
        self.connection.check_timers(now);
        let (until, mut stream) = (if self.has_said_goodbye { now + FAR_AHEAD } else { now }, Vec::new());
        while let Some((_, payload)) = self.connection.next_data(until) {
            stream.extend_from_slice(&payload);
        }
        if self.connection.should_update_statistics(now) {
            let counted = self.connection.statistics();
            self.counts.push_back((counted.rx_unique_data, counted.rx_retransmit_data + counted.rx_dropped_data));
            self.counts.drain(..self.counts.len().saturating_sub(LOSS_SECONDS + 1));
        }
        stream
    }

    /// `None` while it is open.
    pub fn ending(&self) -> Option<Result<(), Fault>> {
        let lost = || (!self.connection.is_open()).then(|| Err("it stopped answering".into()));
        self.has_said_goodbye.then_some(Ok(())).or_else(lost)
    }

    pub fn farewell(&self) -> Vec<u8> {
        bytes_of(&packet(self.connection.settings().remote_sockid, ControlTypes::Shutdown))
    }

    pub fn link(&self) -> IngestLink {
        let (first, last) = (self.counts[0], self.counts[self.counts.len() - 1]);
        let (whole, lost) = (last.0 - first.0, last.1 - first.1);
        IngestLink {
            protocol: IngestProtocol::Srt,
            round_trip_ms: self.round_trip.map(|time| f64::from(time.as_micros() / 100) / 10.0),
            loss_percent: (lost * 1000).checked_div(whole + lost).map(|thousandths| thousandths as f64 / 10.0),
            dropped_packets: Some(self.connection.statistics().rx_dropped_data),
            latency_ms: Some(self.connection.settings().recv_tsbpd_latency.as_millis() as u32),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use srt_protocol::protocol::pending_connection::ConnectionResult;
    use srt_protocol::protocol::pending_connection::connect::Connect;
    use srt_protocol::settings::ConnInitSettings;

    use super::*;

    fn connect(now: Instant) -> (DuplexConnection, Session) {
        let peer = "127.0.0.1:9".parse().unwrap();
        let mut caller = Connect::new(peer, peer.ip(), ConnInitSettings::default(), Some("key".into()), SeqNumber(7));
        let asked = |result| match result {
            ConnectionResult::SendPacket((packet, _)) => Call::read(&bytes_of(&packet), peer).unwrap(),
            other => panic!("{other:?}"),
        };
        let heard = |bytes: Vec<u8>| Ok((Packet::parse(&mut &bytes[..], false).unwrap(), peer));
        let invitation = asked(caller.handle_tick(now)).invitation(5);
        let mut session = Session::accept(&asked(caller.handle_packet(heard(invitation), now)), None, now).unwrap();
        match caller.handle_packet(heard(session.next_reply(now).unwrap()), now) {
            ConnectionResult::Connected(_, connection) => (DuplexConnection::new(connection), session),
            other => panic!("{other:?}"),
        }
    }

    /// Stamps wrap around after 72 minutes.
    #[test]
    fn the_stream_stays_whole_for_hours_through_loss_and_jitter() {
        let (start, mut dice) = (Instant::now(), 1_u32);
        let ((mut caller, mut session), mut on_the_way) = (connect(start), BTreeMap::<u32, Vec<Vec<u8>>>::new());
        let mut roll = |sides: u32| {
            dice = dice.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
            (dice >> 16) % sides
        };
        let (mut sent, mut received, steps) = (Vec::new(), Vec::new(), 80 * 60 * 50_u32);
        for step in 0..steps {
            let now = start + Duration::from_millis(20) * step;
            if step % 2 == 0 {
                sent.extend(step.to_be_bytes());
                caller.handle_data_input(now, Some((now, step.to_be_bytes().to_vec().into())));
            }
            caller.check_timers(now);
            while let Some((packet, _)) = caller.next_packet(now) {
                let is_lost = roll(20) == 0 && packet.data().is_some_and(|data| !data.retransmitted && step % 6 == 0);
                on_the_way.entry(step + roll(2)).or_default().extend((!is_lost).then(|| bytes_of(&packet)));
            }
            on_the_way.remove(&step).into_iter().flatten().for_each(|datagram| session.take(&datagram, now));
            received.extend(session.release(now));
            while let Some(reply) = session.next_reply(now) {
                let from = caller.settings().remote;
                caller.handle_packet_input(now, Ok((Packet::parse(&mut &reply[..], false).unwrap(), from)));
            }
        }
        assert!(
            sent.starts_with(&received) && sent.len() - received.len() < 100,
            "{} of {}",
            received.len(),
            sent.len()
        );
        let link = session.link();
        assert!(
            link.loss_percent > Some(0.0) && link.round_trip_ms > Some(0.0) && session.ending().is_none(),
            "{link:?}"
        );
    }
}
