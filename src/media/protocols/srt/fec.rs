//! Rebuilding lost packets from those of SRT's `fec` packet filter, each of which is the XOR of a row or a column.

use std::collections::VecDeque;

use srt_protocol::packet::{DataEncryption, DataPacket, MsgNumber, SeqNumber, TimeStamp};

/// Of rows times columns. About twice as many packets are kept.
const MAX_GRID_PACKETS: u32 = 4096;
const MIN_KEPT_PACKETS: usize = 64;
/// In place of a column's number.
const ROW: u8 = 0xff;
const KEYS: [DataEncryption; 3] = [DataEncryption::None, DataEncryption::Even, DataEncryption::Odd];
/// A packet that is stamped further from the rest of its group was not rebuilt rightly.
const MAX_GROUP_MICROS: u32 = 10_000_000;

pub struct Fec {
    columns: u32,
    rows: u32,
    /// The latest, each at its number modulo the length. That is a power of two, as the numbers' range is.
    packets: Vec<Option<DataPacket>>,
    /// Those that lack more than one packet, oldest first.
    waiting: VecDeque<Group>,
}

struct Group {
    /// It has the sequence number of the group's last packet.
    parity: DataPacket,
    count: u32,
    step: u32,
}

impl Fec {
    /// Nothing is rebuilt for another filter, or a grid that is too large. libsrt is no help there: it can crash on one.
    pub fn of(settings: &str) -> Self {
        let (columns, rows) = grid_of(settings).unwrap_or_default();
        let packets = vec![None; (2 * (columns * rows) as usize).next_power_of_two().max(MIN_KEPT_PACKETS)];
        Self { columns, rows, packets, waiting: VecDeque::new() }
    }

    /// The packets of the stream that this one is, or lets us rebuild. They are still encrypted.
    pub fn take(&mut self, packet: DataPacket) -> Vec<DataPacket> {
        let mut gained = Vec::new();
        if packet.message_number == MsgNumber(0) {
            let (count, step) =
                if packet.payload.first() == Some(&ROW) { (self.columns, 1) } else { (self.rows, self.columns) };
            gained.extend(self.settle(Group { parity: packet, count, step }));
        } else {
            self.keep(&packet);
            gained.push(packet);
        }
        // A packet that completes a row may leave its column one short, and so on.
        let mut done = 0;
        while let Some(number) = gained.get(done).map(|packet| packet.seq_number) {
            for _ in 0..self.waiting.len() {
                match self.waiting.pop_front() {
                    Some(group) if group.has(number) => gained.extend(self.settle(group)),
                    other => self.waiting.extend(other),
                }
            }
            done += 1;
        }
        gained
    }

    /// Rebuilds the one packet that a group lacks. If it lacks more, it waits.
    fn settle(&mut self, group: Group) -> Option<DataPacket> {
        match Vec::from_iter(group.numbers().filter(|number| self.get(*number).is_none()).take(2))[..] {
            [] => None,
            [lost] => {
                let packet = group.rebuild(lost, group.numbers().filter_map(|number| self.get(number)))?;
                self.keep(&packet);
                Some(packet)
            }
            _ => {
                self.waiting.push_back(group);
                self.waiting.drain(..self.waiting.len().saturating_sub(2 * (self.rows + self.columns) as usize));
                None
            }
        }
    }

    fn place_of(&self, number: SeqNumber) -> usize {
        number.as_raw() as usize % self.packets.len()
    }

    fn get(&self, number: SeqNumber) -> Option<&DataPacket> {
        self.packets[self.place_of(number)].as_ref().filter(|packet| packet.seq_number == number)
    }

    fn keep(&mut self, packet: &DataPacket) {
        let place = self.place_of(packet.seq_number);
        if self.packets[place].as_ref().is_none_or(|kept| kept.seq_number < packet.seq_number) {
            self.packets[place] = Some(packet.clone());
        }
    }
}

/// The columns and rows in settings such as `fec,cols:10,rows:5`.
fn grid_of(settings: &str) -> Option<(u32, u32)> {
    let settings = settings.strip_prefix("fec,")?;
    let value = |name| settings.split(',').find_map(|setting| setting.strip_prefix(name));
    let columns: u32 = value("cols:")?.parse().ok()?;
    // A negative number says that rows have no parity of their own.
    let rows = value("rows:").unwrap_or("1").parse::<i32>().ok()?.unsigned_abs();
    (2..=MAX_GRID_PACKETS).contains(&columns.checked_mul(rows)?).then_some((columns, rows))
}

impl Group {
    fn numbers(&self) -> impl Iterator<Item = SeqNumber> {
        (0..self.count).map(|back| self.parity.seq_number - back * self.step)
    }

    fn has(&self, number: SeqNumber) -> bool {
        let back = self.parity.seq_number - number;
        back.is_multiple_of(self.step) && back / self.step < self.count
    }

    /// `None` if the result is no packet, as when the sender skipped some of the group.
    fn rebuild<'a>(&self, lost: SeqNumber, others: impl Iterator<Item = &'a DataPacket>) -> Option<DataPacket> {
        let (&[_, mut key, high, low], payload) = self.parity.payload.split_first_chunk()?;
        let (mut size, mut payload) = (usize::from(u16::from_be_bytes([high, low])), payload.to_vec());
        let (mut micros, mut neighbour) = (self.parity.timestamp.as_micros(), None);
        for other in others {
            key ^= KEYS.iter().position(|key| *key == other.encryption)? as u8;
            size ^= other.payload.len();
            micros ^= other.timestamp.as_micros();
            payload.iter_mut().zip(&other.payload).for_each(|(byte, theirs)| *byte ^= theirs);
            neighbour = Some(other);
        }
        let (neighbour, (payload, padding)) = (neighbour?, payload.split_at_checked(size)?);
        let apart = micros.wrapping_sub(neighbour.timestamp.as_micros()).cast_signed().unsigned_abs();
        if apart > MAX_GROUP_MICROS || padding.iter().any(|byte| *byte != 0) {
            return None;
        }
        Some(DataPacket {
            seq_number: lost,
            encryption: *KEYS.get(usize::from(key))?,
            timestamp: TimeStamp::from_micros(micros),
            payload: payload.to_vec().into(),
            ..*neighbour
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use srt_protocol::packet::{PacketLocation, SocketId};

    use super::*;

    const GRID: &str = "fec,arq:never,cols:4,layout:even,rows:3";

    /// Their numbers and their stamps wrap around in the first grid, and the key changes.
    fn packet(index: u32) -> DataPacket {
        DataPacket {
            seq_number: SeqNumber(0x7fff_fffa) + index,
            message_loc: PacketLocation::ONLY,
            in_order_delivery: false,
            encryption: KEYS[1 + index as usize / 5 % 2],
            retransmitted: false,
            message_number: MsgNumber(1),
            timestamp: TimeStamp::from_micros((index * 1000).wrapping_sub(7500)),
            dest_sockid: SocketId(1),
            payload: vec![index as u8 + 1; 1 + index as usize * 7 % 20].into(),
        }
    }

    fn parity(group: u8, members: &[u32]) -> DataPacket {
        let (mut payload, mut micros) = ([0; 24], 0);
        for member in members.iter().copied().map(packet) {
            let header = [0, member.encryption as u8 >> 3, 0, member.payload.len() as u8];
            payload.iter_mut().zip(header.iter().chain(&member.payload)).for_each(|(sum, byte)| *sum ^= byte);
            micros ^= member.timestamp.as_micros();
        }
        payload[0] = group;
        let (timestamp, payload) = (TimeStamp::from_micros(micros), payload.to_vec().into());
        DataPacket { message_number: MsgNumber(0), timestamp, payload, ..packet(members[members.len() - 1]) }
    }

    /// Sends ten grids, and returns the indexes of what never came out.
    fn missing_after(lost: &[u32]) -> Vec<u32> {
        let (mut fec, mut given) = (Fec::of(GRID), Vec::new());
        for index in 0..120 {
            let own = (!lost.contains(&index)).then(|| packet(index));
            let row = (index % 4 == 3).then(|| parity(ROW, &Vec::from_iter(index - 3..=index)));
            let column = (index % 12 >= 8).then(|| parity(index as u8 % 4, &[index - 8, index - 4, index]));
            given.extend([own, row, column].into_iter().flatten().flat_map(|sent| fec.take(sent)));
        }
        let missing = Vec::from_iter((0..120).filter(|index| !given.contains(&packet(*index))));
        assert_eq!(given.len() + missing.len(), 120, "something came twice, or was made up");
        missing
    }

    #[test]
    fn rows_and_columns_rebuild_for_each_other() {
        assert_eq!(missing_after(&[0, 7, 119]), [0; 0]);
        assert_eq!(missing_after(&[4, 5, 6, 7]), [0; 0]);
        assert_eq!(missing_after(&[12, 13, 17, 18, 22]), [0; 0]);
        assert_eq!(missing_after(&[0, 1, 4, 5, 100]), [0, 1, 4, 5]);
    }

    #[test]
    fn a_packet_that_is_sent_again_completes_a_group() {
        let mut fec = Fec::of("fec,cols:3");
        assert_eq!(fec.take(packet(1)), [packet(1)]);
        assert_eq!(fec.take(parity(ROW, &[0, 1, 2])), []);
        assert_eq!(fec.take(packet(2)), [packet(2), packet(0)]);
    }

    #[test]
    fn parity_of_other_packets_than_its_number_says_rebuilds_nothing() {
        let mut fec = Fec::of("fec,cols:3");
        assert_eq!([21, 23].map(|index| fec.take(packet(index)).len()), [1, 1]);
        assert_eq!(fec.take(parity(ROW, &[19, 20, 21, 23])), []);
    }

    #[test]
    fn without_a_grid_within_the_limit_the_stream_passes_and_parity_does_not() {
        assert_eq!(grid_of("fec,cols:10,rows:-5"), Some((10, 5)));
        for settings in ["other,cols:10", "fec", "fec,rows:5", "fec,cols:0", "fec,cols:5,rows:0", "fec,cols:99,rows:99"]
        {
            let (mut fec, sent) = (Fec::of(settings), [packet(0), parity(ROW, &[0, 1]), parity(0, &[0, 1])]);
            assert_eq!(sent.map(|packet| fec.take(packet)).concat(), [packet(0)], "{settings}");
        }
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(100))]

        #[test]
        fn any_three_losses_are_rebuilt_and_more_never_wrongly(lost in prop::collection::vec(0..36u32, 0..20)) {
            let missing = missing_after(&lost);
            prop_assert!(missing.iter().all(|index| lost.contains(index)));
            prop_assert_eq!(missing_after(&lost[..lost.len().min(3)]), [0; 0]);
        }

        #[test]
        fn noise_takes_bounded_room(noise in prop::collection::vec((0..40u32, 0..2u32, any::<[u8; 6]>(), 0..7usize), 0..300)) {
            let mut fec = Fec::of(GRID);
            for (index, message, bytes, size) in noise {
                let (message_number, payload) = (MsgNumber(message), bytes[..size].to_vec().into());
                fec.take(DataPacket { message_number, payload, ..packet(index) });
                prop_assert!(fec.waiting.len() <= 14);
            }
        }
    }
}
