//! Taking apart a transport stream whose one program does not change. It knows no codec.

use bytes::{Buf, Bytes};

use super::Survey;
use super::packet::{PACKET_BYTES, Packet, SYNC, UnitHeader};
use crate::media::frames::Kind;

const MAX_UNIT_BYTES: usize = 32 << 20;
const MAX_KEPT_BYTES: usize = 16 << 20;
const MAX_SOUND_SPAN: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Layout {
    pub table_pid: u16,
    pub video_pid: Option<u16>,
    pub audio_pid: Option<u16>,
}

/// What a sender packs together: usually one picture, or a few blocks of sound.
#[derive(Debug, Default, PartialEq)]
pub struct Unit {
    /// When it is shown, and when it is decoded.
    pub ticks: Option<(i64, i64)>,
    pub is_access_point: bool,
    pub data: Vec<u8>,
    /// Of its first packet, in all that have been read.
    pub offset: u64,
}

#[derive(Debug, PartialEq)]
pub enum Event {
    Unit(Kind, Unit),
    /// The tables now say something else.
    LayoutChanged,
    /// So much has been kept that another reader must take over now.
    Full,
}

pub struct PlainReader {
    layout: Layout,
    input: Bytes,
    /// The start of a packet that the last input cut.
    partial: Vec<u8>,
    /// The latest packets of the list of programs, and of the program's table.
    tables: [Vec<u8>; 2],
    /// The latest packets, with which another reader can take over, and the offset of the first.
    kept: Vec<u8>,
    kept_from: u64,
    video: Gatherer,
    audio: Gatherer,
}

#[derive(Default)]
struct Gatherer {
    /// `None` from a loss until the next unit starts.
    unit: Option<Unit>,
    length: Option<usize>,
    counter: Option<u8>,
    /// Those of the latest unit.
    ticks: Option<(i64, i64)>,
    spare: Vec<u8>,
}

impl PlainReader {
    pub fn new(layout: Layout) -> Self {
        let (input, partial, tables, kept, video, audio) = Default::default();
        Self { layout, input, partial, tables, kept, kept_from: 0, video, audio }
    }

    /// Only once [`PlainReader::next`] has asked for more.
    pub fn feed(&mut self, bytes: Bytes) {
        self.input = bytes;
    }

    /// `None` means that more is needed.
    pub fn next(&mut self) -> Option<Event> {
        let input = std::mem::take(&mut self.input);
        let (mut rest, mut event) = (&input[..], None);
        while event.is_none() && !rest.is_empty() {
            if self.partial.is_empty() && rest[0] != SYNC {
                let is_start =
                    |at: &usize| rest[*at] == SYNC && rest.get(at + PACKET_BYTES).is_none_or(|next| *next == SYNC);
                rest.advance((1..rest.len()).find(is_start).unwrap_or(rest.len()));
            } else if self.partial.is_empty() && rest.len() >= PACKET_BYTES {
                event = self.read(&rest[..PACKET_BYTES]);
                rest.advance(PACKET_BYTES);
            } else {
                let count = rest.len().min(PACKET_BYTES - self.partial.len());
                self.partial.extend_from_slice(&rest[..count]);
                rest.advance(count);
                if self.partial.len() == PACKET_BYTES {
                    let packet = std::mem::take(&mut self.partial);
                    event = self.read(&packet);
                }
            }
        }
        self.input = input.slice_ref(rest);
        event
    }

    /// The next unit is then gathered in the same memory.
    pub fn give_back(&mut self, kind: Kind, mut data: Vec<u8>) {
        data.clear();
        self.gatherer(kind).spare = data;
    }

    /// At the end, the unit that nothing has followed.
    pub fn take_last(&mut self, kind: Kind) -> Option<Unit> {
        self.gatherer(kind).take_whole()
    }

    /// Another reader could start with the unit at this offset.
    pub fn forget_before(&mut self, offset: u64) {
        // Unless it never ends, sound that is under way is kept from its start.
        let sound = self.audio.unit.as_ref().map(|unit| unit.offset).filter(|start| start + MAX_SOUND_SPAN > offset);
        let count = offset.min(sound.unwrap_or(offset)).saturating_sub(self.kept_from);
        self.kept.drain(..count as usize);
        self.kept_from += count;
    }

    /// The stream from where it has not been forgotten, after the tables that it needs.
    pub fn into_rest(self) -> Bytes {
        [&self.tables[0][..], &self.tables[1], &self.kept, &self.partial, &self.input].concat().into()
    }

    fn gatherer(&mut self, kind: Kind) -> &mut Gatherer {
        if kind == Kind::Video { &mut self.video } else { &mut self.audio }
    }

    fn read(&mut self, bytes: &[u8]) -> Option<Event> {
        let offset = self.kept_from + self.kept.len() as u64;
        self.kept.extend_from_slice(bytes);
        if self.kept.len() > MAX_KEPT_BYTES {
            return Some(Event::Full);
        }
        let packet = Packet::read(bytes).filter(|packet| !packet.is_unreadable && !packet.payload.is_empty())?;
        let kind = match packet.pid {
            pid if Some(pid) == self.layout.video_pid => Kind::Video,
            pid if Some(pid) == self.layout.audio_pid => Kind::Audio,
            0 if packet.starts_unit => return self.note_table(0, bytes),
            pid if pid == self.layout.table_pid && packet.starts_unit => return self.note_table(1, bytes),
            _ => return None,
        };
        self.gatherer(kind).take(&packet, kind, offset).map(|unit| Event::Unit(kind, unit))
    }

    fn note_table(&mut self, at: usize, packet: &[u8]) -> Option<Event> {
        // The header has a counter.
        if self.tables[at].get(4..) == packet.get(4..) {
            return None;
        }
        let before = std::mem::replace(&mut self.tables[at], packet.to_vec());
        let [list, table] = &self.tables;
        if list.is_empty() || table.is_empty() || Survey::of_tables([list, table]).plain_layout() == Some(self.layout) {
            return None;
        }
        self.tables[at] = before;
        Some(Event::LayoutChanged)
    }
}

impl Gatherer {
    fn take(&mut self, packet: &Packet, kind: Kind, offset: u64) -> Option<Unit> {
        let step = self.counter.replace(packet.counter).map_or(1, |last| packet.counter.wrapping_sub(last) & 0x0f);
        // Files that are joined count afresh, so a gap before a unit's start proves no loss.
        let ended = match (packet.starts_unit, if packet.is_discontinuous { 1 } else { step }) {
            (true, step) => self.start(packet, step, kind, offset),
            (false, 0) => None,
            (false, 1) => {
                self.unit.take_if(|unit| unit.data.len() > MAX_UNIT_BYTES);
                self.unit.as_mut()?.data.extend_from_slice(packet.payload);
                None
            }
            (false, _) => self.unit.take().and(None),
        };
        ended.or_else(|| self.length.and_then(|_| self.take_whole()))
    }

    /// Returns the unit before.
    fn start(&mut self, packet: &Packet, step: u8, kind: Kind, offset: u64) -> Option<Unit> {
        let Some(header) = UnitHeader::read(packet.payload) else { return self.take_whole() };
        let has_same_time = header.ticks.is_some() && header.ticks == self.ticks;
        // A packet may be sent twice.
        if step == 0 && has_same_time {
            return None;
        }
        // A large picture may be cut into several, of which only the first has a time of its own.
        if let (Kind::Video, true, Some(unit)) = (kind, header.ticks.is_none() || has_same_time, &mut self.unit) {
            unit.data.extend_from_slice(header.data);
            self.unit.take_if(|unit| unit.data.len() > MAX_UNIT_BYTES);
            return None;
        }
        // With no packet missing, a unit that is short has misstated its length.
        let ended = if step == 1 { self.take_whole().or_else(|| self.unit.take()) } else { self.take_whole() };
        let mut data = std::mem::take(&mut self.spare);
        data.extend_from_slice(header.data);
        self.unit = Some(Unit { ticks: header.ticks, is_access_point: packet.is_access_point, data, offset });
        (self.ticks, self.length) = (header.ticks, header.length.filter(|_| kind == Kind::Audio));
        ended
    }

    fn take_whole(&mut self) -> Option<Unit> {
        let mut unit = self.unit.take_if(|unit| unit.data.len() >= self.length.unwrap_or(0))?;
        unit.data.truncate(self.length.unwrap_or(usize::MAX));
        Some(unit)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const LAYOUT: Layout = Layout { table_pid: 32, video_pid: Some(64), audio_pid: Some(65) };

    /// The packets of one unit, which counts them from `counter`.
    fn packets(pid: u8, counter: u8, second: Option<u8>, data: &[u8]) -> Vec<Vec<u8>> {
        let time = second.map_or(Vec::new(), |second| vec![0x21, 0, 1, 0, second << 1 | 1]);
        let [high, low] = if pid == 64 { 0 } else { (3 + time.len() + data.len()) as u16 }.to_be_bytes();
        let header = [0, 0, 1, 0xe0, high, low, 0x80, if second.is_some() { 0x80 } else { 0 }, time.len() as u8];
        let unit = [&header[..], &time, data].concat();
        let packet = |(part, number): (&[u8], u8)| {
            let head = [SYNC, if number == 0 { 0x40 } else { 0 }, pid, 0x30 | ((counter + number) & 0x0f)];
            [&head[..], &[183 - part.len() as u8], &vec![0; 183 - part.len()], part].concat()
        };
        unit.chunks(183).zip(0..).map(packet).collect()
    }

    fn units(stream: &[u8], piece_bytes: usize) -> Vec<(Option<i64>, Vec<u8>)> {
        let (mut reader, mut units) = (PlainReader::new(LAYOUT), Vec::new());
        for piece in stream.chunks(piece_bytes) {
            reader.feed(Bytes::copy_from_slice(piece));
            while let Some(event) = reader.next() {
                units.extend(if let Event::Unit(_, unit) = event { Some(unit) } else { None });
            }
        }
        units.extend([Kind::Audio, Kind::Video].into_iter().filter_map(|kind| reader.take_last(kind)));
        units.into_iter().map(|unit| (unit.ticks.map(|(shown, _)| shown), unit.data)).collect()
    }

    #[test]
    fn a_loss_costs_its_own_unit_and_a_repeated_packet_or_a_fresh_count_nothing() {
        let picture = |counter, second| packets(64, counter, Some(second), &[second; 500]);
        let ([mut repeated, mut holed], mut cut) = ([picture(0, 1), picture(3, 2)], packets(65, 0, Some(5), &[5; 500]));
        repeated.insert(1, repeated[1].clone());
        repeated.insert(0, repeated[0].clone());
        holed.remove(1);
        cut.pop();
        let in_parts = [picture(0, 3), packets(64, 3, None, &[3; 60]), packets(64, 4, Some(3), &[3; 40])].concat();
        let stream = [repeated, holed, vec![vec![0; 50]], in_parts, cut, packets(65, 3, Some(6), &[6; 9])].concat();
        let expected = [(1, 500), (6, 9), (3, 600)].map(|(second, size)| (Some(second), vec![second as u8; size]));
        assert_eq!(units(&stream.concat(), 10_000), expected);
    }

    #[test]
    fn sound_that_overstates_its_length_is_given_as_it_is() {
        let mut stream = [packets(65, 0, Some(1), &[1; 9]), packets(65, 1, Some(2), &[2; 9])].concat();
        // The low byte of the length, before the rest of the header, the time and the data.
        stream[0][PACKET_BYTES - 9 - 5 - 4] += 8;
        assert_eq!(units(&stream.concat(), 10_000), [(Some(1), vec![1; 9]), (Some(2), vec![2; 9])]);
    }

    #[test]
    fn nothing_is_forgotten_unasked() {
        let (mut reader, stream) = (PlainReader::new(LAYOUT), packets(99, 0, None, &[])[0].repeat(100_000));
        reader.feed(stream.clone().into());
        assert_eq!(reader.next(), Some(Event::Full));
        assert!(reader.into_rest() == stream);
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(200))]

        #[test]
        fn units_survive_any_split(sizes in prop::collection::vec(1..900usize, 1..9), pid in 64..=65u8, piece_bytes in 1..500usize) {
            let sent = Vec::from_iter((0..).zip(sizes).map(|(second, size)| (Some(second), vec![SYNC; size])));
            let stream = sent.iter().flat_map(|(second, data)| packets(pid, 0, second.map(|second| second as u8), data));
            prop_assert_eq!(units(&stream.flatten().collect::<Vec<_>>(), piece_bytes), sent);
        }

        #[test]
        fn noise_never_yields_more_than_it_holds(mut noise in prop::collection::vec(any::<u8>(), 0..4000)) {
            for packet in noise.chunks_exact_mut(PACKET_BYTES) {
                let (pid, flags) = ([0, 32, 64, 65][usize::from(packet[0] & 3)], packet[3] & 0x3f);
                let starts = packet[1] & 0x40;
                packet[..7].copy_from_slice(&[SYNC, starts, pid, flags, 0, 0, 1]);
            }
            prop_assert!(units(&noise, 300).iter().map(|(_, data)| data.len()).sum::<usize>() <= noise.len());
        }
    }
}
