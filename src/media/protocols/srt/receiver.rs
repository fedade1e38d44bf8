//! The receiving end of a connection: datagrams in, the stream and replies out. It reads no clock.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::Bytes;
use srt_protocol::connection::{Connection, DuplexConnection};
use srt_protocol::packet::{
    Acknowledgement, ControlTypes, DataPacket, Packet, PacketLocation, SeqNumber, SrtControlPacket, TimeSpan, TimeStamp,
};

use super::fec::Fec;
use super::wire::{bytes_of, is_handshake, packet};
use crate::media::fault::Fault;
use crate::stream::status::{IngestLink, IngestProtocol};

const LOSS_SECONDS: usize = 10;
/// More than the longest latency that a peer can ask for.
const FAR_AHEAD: Duration = Duration::from_secs(70);

pub struct Receiver {
    connection: DuplexConnection,
    fec: Option<Fec>,
    has_said_goodbye: bool,
    /// After a gap that its buffer cannot span, the library would refuse every packet.
    has_lost_place: bool,
    /// The packet after the newest.
    expected: SeqNumber,
    /// How far our clock was ahead of the newest packet's stamp when it came.
    lead: Option<TimeSpan>,
    holes: VecDeque<Hole>,
    dropped_packets: u64,
    round_trip: Option<TimeSpan>,
    /// Once a second: the packets so far that came at once, and those that did not.
    counts: VecDeque<(u64, u64)>,
}

/// Packets that were missing when a later one came.
struct Hole {
    first: SeqNumber,
    /// That one, without its payload.
    after: DataPacket,
    deadline: Instant,
}

impl Receiver {
    pub fn new(mut connection: Connection) -> Self {
        // With a packet that never came, the library would drop some that did.
        connection.settings.too_late_packet_drop = false;
        Self {
            expected: connection.settings.init_seq_num,
            connection: DuplexConnection::new(connection),
            fec: None,
            has_said_goodbye: false,
            has_lost_place: false,
            lead: None,
            holes: VecDeque::new(),
            dropped_packets: 0,
            round_trip: None,
            counts: [(0, 0)].into(),
        }
    }

    pub(super) fn with_fec(self, fec: Option<Fec>) -> Self {
        Self { fec, ..self }
    }

    pub fn has_had_data(&self) -> bool {
        self.lead.is_some()
    }

    /// Packets are stamped anew by our own clock. The library follows a peer's clock only while the delay is steady,
    /// and otherwise loses its place once the stamps wrap around.
    pub fn take(&mut self, datagram: &[u8], now: Instant) {
        let parsed = (!is_handshake(datagram)).then(|| Packet::parse(&mut &datagram[..], false).ok()).flatten();
        let settings = self.connection.settings();
        let stamp = TimeStamp::from_micros((now - settings.socket_start_time).as_micros() as u32);
        match parsed.filter(|packet| packet.dest_sockid() == settings.local_sockid) {
            Some(Packet::Data(data)) => match &mut self.fec {
                Some(fec) => fec.take(data).into_iter().for_each(|data| self.take_data(data, stamp, now)),
                None => self.take_data(data, stamp, now),
            },
            Some(Packet::Control(mut control)) => match control.control_type {
                ControlTypes::Ack2(_)
                | ControlTypes::KeepAlive
                | ControlTypes::Srt(SrtControlPacket::KeyRefreshRequest(_)) => {
                    control.timestamp = stamp;
                    self.pass(Packet::Control(control), now);
                }
                ControlTypes::Shutdown => self.has_said_goodbye = true,
                _ => {}
            },
            None => {}
        }
    }

    fn take_data(&mut self, mut data: DataPacket, stamp: TimeStamp, now: Instant) {
        let room = self.connection.settings().recv_buffer_size.0;
        self.has_lost_place |= data.seq_number > self.expected && u64::from(data.seq_number - self.expected) >= room;
        // One that is sent again keeps the time at which it should have come.
        let earlier = self.lead.filter(|_| data.seq_number < self.expected);
        data.timestamp = data.timestamp + *self.lead.insert(earlier.unwrap_or(stamp - data.timestamp));
        data.message_loc = PacketLocation::ONLY;
        let (after, before) =
            (DataPacket { payload: Bytes::new(), ..data }, self.connection.statistics().rx_unique_data);
        self.pass(Packet::Data(data), now);
        if self.connection.statistics().rx_unique_data > before {
            let first = std::mem::replace(&mut self.expected, after.seq_number + 1);
            if first != after.seq_number {
                let deadline = now + self.connection.settings().recv_tsbpd_latency;
                self.holes.push_back(Hole { first, after, deadline });
            }
        }
    }

    fn pass(&mut self, packet: Packet, now: Instant) {
        let peer = self.connection.settings().remote;
        self.connection.handle_packet_input(now, Ok((packet, peer)));
    }

    pub fn next_reply(&mut self, now: Instant) -> Option<Vec<u8>> {
        let (packet, _) = self.connection.next_packet(now)?;
        if let Some(ControlTypes::Ack(Acknowledgement::Full(_, figures, _))) =
            packet.control().map(|sent| &sent.control_type)
        {
            self.round_trip = Some(figures.rtt.mean());
        }
        Some(bytes_of(&packet))
    }

    /// Makes the replies that are due, and gives up on packets that are too late.
    pub fn tick(&mut self, now: Instant) {
        while let Some(Hole { first, after, .. }) =
            self.holes.pop_front_if(|hole| hole.deadline <= now || self.has_said_goodbye)
        {
            let recovered = self.connection.statistics().rx_retransmit_data;
            // An empty packet stands in for each. The library ignores those for packets that have come meanwhile.
            for seq_number in (0..after.seq_number - first).map(|count| first + count) {
                self.pass(Packet::Data(DataPacket { seq_number, ..after.clone() }), now);
            }
            self.dropped_packets += self.connection.statistics().rx_retransmit_data - recovered;
        }
        self.connection.check_timers(now);
        if self.connection.should_update_statistics(now) {
            let counted = self.connection.statistics();
            self.counts.push_back((counted.rx_unique_data, counted.rx_retransmit_data));
            self.counts.drain(..self.counts.len().saturating_sub(LOSS_SECONDS + 1));
        }
    }

    /// The part of the stream that is due. After a goodbye that is all of it.
    pub fn release(&mut self, now: Instant) -> Vec<u8> {
        let until = if self.has_said_goodbye { now + FAR_AHEAD } else { now };
        Vec::from_iter(std::iter::from_fn(|| Some(self.connection.next_data(until)?.1))).concat()
    }

    /// `None` while it is open.
    pub fn ending(&self) -> Option<Result<(), Fault>> {
        if self.has_lost_place {
            return Some(Err("more packets were lost in a row than its buffer holds".into()));
        }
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
            dropped_packets: Some(self.dropped_packets),
            latency_ms: Some(self.connection.settings().recv_tsbpd_latency.as_millis() as u32),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use srt_protocol::protocol::pending_connection::ConnectionResult;
    use srt_protocol::protocol::pending_connection::connect::Connect;
    use srt_protocol::protocol::pending_connection::listen::Listen;
    use srt_protocol::settings::ConnInitSettings;

    use super::*;

    fn connect(now: Instant) -> (DuplexConnection, Receiver) {
        let peer = "127.0.0.1:9".parse().unwrap();
        let mut caller = Connect::new(peer, peer.ip(), ConnInitSettings::default(), None, SeqNumber(7));
        let settings = ConnInitSettings { recv_latency: Duration::from_millis(300), ..Default::default() };
        let mut listener = Listen::new(settings, false);
        let sent = |result| match result {
            ConnectionResult::SendPacket(packet) => Ok(packet),
            other => panic!("{other:?}"),
        };
        let invitation = sent(listener.handle_packet(now, sent(caller.handle_tick(now))));
        let conclusion = sent(caller.handle_packet(invitation, now));
        let ConnectionResult::Connected(Some(answer), ours) = listener.handle_packet(now, conclusion) else { panic!() };
        let ConnectionResult::Connected(_, theirs) = caller.handle_packet(Ok(answer), now) else { panic!() };
        (DuplexConnection::new(theirs), Receiver::new(ours))
    }

    /// Sends a number at every other step of 20 ms. `delay` gives a packet's steps on the way, unless it is lost.
    fn run(steps: u32, mut delay: impl FnMut(u32, &Packet) -> Option<u32>) -> (Vec<u32>, Receiver) {
        let (start, mut received) = (Instant::now(), Vec::new());
        let ((mut sender, mut receiver), mut on_the_way) = (connect(start), BTreeMap::<u32, Vec<Vec<u8>>>::new());
        for step in 0..steps {
            let now = start + Duration::from_millis(20) * step;
            if step % 2 == 0 {
                sender.handle_data_input(now, Some((now, (step / 2).to_be_bytes().to_vec().into())));
            }
            sender.check_timers(now);
            while let Some((packet, _)) = sender.next_packet(now) {
                if let Some(steps) = delay(step, &packet) {
                    on_the_way.entry(step + steps).or_default().push(bytes_of(&packet));
                }
            }
            on_the_way.remove(&step).into_iter().flatten().for_each(|datagram| receiver.take(&datagram, now));
            receiver.tick(now);
            received.extend(receiver.release(now).as_chunks().0.iter().copied().map(u32::from_be_bytes));
            while let Some(reply) = receiver.next_reply(now) {
                let from = sender.settings().remote;
                sender.handle_packet_input(now, Ok((Packet::parse(&mut &reply[..], false).unwrap(), from)));
            }
        }
        (received, receiver)
    }

    /// Stamps wrap around after 72 minutes.
    #[test]
    fn the_stream_stays_whole_for_hours_through_loss_and_jitter() {
        let (steps, mut dice) = (80 * 60 * 50, 1_u32);
        let mut roll = |sides: u32| {
            dice = dice.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
            (dice >> 16) % sides
        };
        let (received, receiver) = run(steps, |step, packet| {
            let is_lost = roll(20) == 0 && packet.data().is_some_and(|data| !data.retransmitted && step % 6 == 0);
            Some(roll(2)).filter(|_| !is_lost)
        });
        let count = received.len() as u32;
        assert!(received.into_iter().eq(0..count) && steps / 2 - count < 25, "{count}");
        let link = receiver.link();
        assert!(link.loss_percent > Some(0.0) && link.round_trip_ms > Some(0.0), "{link:?}");
        assert!(link.dropped_packets == Some(0) && receiver.ending().is_none(), "{link:?}");
    }

    #[test]
    fn a_gap_that_the_buffer_cannot_span_ends_the_connection() {
        let now = Instant::now();
        let (mut sender, mut receiver) = connect(now);
        sender.handle_data_input(now, Some((now, Bytes::from_static(b"part"))));
        sender.check_timers(now + Duration::from_millis(20));
        let first =
            std::iter::from_fn(|| sender.next_packet(now)).find_map(|(packet, _)| packet.data().cloned()).unwrap();
        for (ahead, ends) in [(0, false), (1000, false), (100_000, true)] {
            let data = DataPacket { seq_number: first.seq_number + ahead, ..first.clone() };
            receiver.take(&bytes_of(&Packet::Data(data)), now);
            assert_eq!(receiver.ending().is_some_and(|ending| ending.is_err()), ends, "{ahead}");
        }
    }

    #[test]
    fn packets_that_never_come_take_no_others_with_them() {
        let lost = [0, 20, 21, 22, 50];
        let is_lost = |data: &DataPacket| lost.contains(&u32::from(data.payload[3]));
        let (received, receiver) = run(200, |_, packet| (!packet.data().is_some_and(is_lost)).then_some(0));
        assert_eq!(received[..80], Vec::from_iter((0..85).filter(|number| !lost.contains(number))));
        assert_eq!(receiver.link().dropped_packets, Some(5));
    }
}
