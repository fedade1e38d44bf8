//! The headers of a packet, and of the unit of media that starts in one.

use bytes::Buf;

pub const SYNC: u8 = 0x47;
pub const PACKET_BYTES: usize = 188;

pub struct Packet<'a> {
    pub pid: u16,
    pub starts_unit: bool,
    /// Counts a PID's packets that have a payload, up to 15.
    pub counter: u8,
    /// The sender says that the counter starts afresh.
    pub is_discontinuous: bool,
    /// The sender says that decoding can start here.
    pub is_access_point: bool,
    /// It is marked as damaged, or is scrambled.
    pub is_unreadable: bool,
    pub clock_ticks: Option<i64>,
    pub payload: &'a [u8],
}

impl<'a> Packet<'a> {
    pub fn read(bytes: &'a [u8]) -> Option<Self> {
        let [SYNC, high, low, flags, rest @ ..] = bytes else { return None };
        let (mut payload, mut adaptation) = (rest, &[][..]);
        if flags & 0x20 != 0 {
            let length = payload.try_get_u8().ok()?;
            adaptation = payload.split_off(..usize::from(length))?;
        }
        let marks = adaptation.try_get_u8().unwrap_or(0);
        let clock = (marks & 0x10 != 0).then(|| adaptation.try_get_uint(6).ok()).flatten();
        Some(Self {
            pid: u16::from_be_bytes([high & 0x1f, *low]),
            starts_unit: high & 0x40 != 0,
            counter: flags & 0x0f,
            is_discontinuous: marks & 0x80 != 0,
            is_access_point: marks & 0x40 != 0,
            is_unreadable: high & 0x80 != 0 || flags & 0xc0 != 0,
            clock_ticks: clock.map(|clock| (clock >> 15) as i64),
            payload: if flags & 0x10 != 0 { payload } else { &[] },
        })
    }
}

pub struct UnitHeader<'a> {
    pub is_video: bool,
    /// When it is shown, and when it is decoded.
    pub ticks: Option<(i64, i64)>,
    /// Of the unit's data. Video seldom states it.
    pub length: Option<usize>,
    /// The start of that data.
    pub data: &'a [u8],
}

impl<'a> UnitHeader<'a> {
    pub fn read(payload: &'a [u8]) -> Option<Self> {
        let [0, 0, 1, stream, high, low, _, flags, header_bytes, rest @ ..] = payload else { return None };
        let (mut times, data) = rest.split_at_checked(usize::from(*header_bytes))?;
        let mut next_time = |flag: u8| {
            let time = (flags & flag != 0).then(|| times.try_get_uint(5).ok())??;
            Some(((time >> 33 & 7) << 30 | (time >> 17 & 0x7fff) << 15 | (time >> 1 & 0x7fff)) as i64)
        };
        let ticks = next_time(0x80).map(|shown| (shown, next_time(0x40).unwrap_or(shown)));
        let length = usize::from(u16::from_be_bytes([*high, *low])).checked_sub(3 + usize::from(*header_bytes));
        Some(Self { is_video: stream >> 4 == 0xe, ticks, length, data })
    }
}
