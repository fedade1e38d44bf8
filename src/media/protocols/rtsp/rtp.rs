//! The few fields of RTP and RTCP (RFC 3550) that a session needs. Payloads are GStreamer's business.

use bytes::Bytes;

const VERSION: u8 = 2;
const HEADER_BYTES: usize = 12;
const SENDER_REPORT: u8 = 200;
const GOODBYE: u8 = 203;
/// From 1900, where NTP's time starts, to 1970.
const NTP_TO_UNIX_MS: i64 = 2_208_988_800_000;

/// A receiver report with nothing to report. It opens the way through NAT.
pub const EMPTY_REPORT: [u8; 8] = [VERSION << 6, 201, 0, 1, 0, 0, 0, 1];
/// The same for the port of RTP.
pub const EMPTY_PACKET: [u8; HEADER_BYTES] = [VERSION << 6, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];

#[derive(Clone)]
pub struct Packet(pub Bytes);

fn word(bytes: &[u8], at: usize) -> Option<u32> {
    Some(u32::from_be_bytes(*bytes.get(at..)?.first_chunk()?))
}

impl Packet {
    pub fn read(bytes: Bytes) -> Option<Self> {
        (bytes.len() >= HEADER_BYTES && bytes[0] >> 6 == VERSION).then_some(Self(bytes))
    }

    pub fn sequence(&self) -> u16 {
        u16::from_be_bytes([self.0[2], self.0[3]])
    }

    pub fn stamp(&self) -> u32 {
        word(&self.0, 4).unwrap_or_default()
    }

    pub fn payload(&self) -> Option<Bytes> {
        let (has_padding, has_extension) = (self.0[0] & 0x20 != 0, self.0[0] & 0x10 != 0);
        let mut start = HEADER_BYTES + 4 * usize::from(self.0[0] & 0xf);
        if has_extension {
            start += 4 + 4 * (word(&self.0, start)? & 0xffff) as usize;
        }
        let end = self.0.len().checked_sub(if has_padding { usize::from(*self.0.last()?) } else { 0 })?;
        (start <= end).then(|| self.0.slice(start..end))
    }

    /// A sender report that puts this packet at `unix_ms`, and names its sender as receivers need in order to sync.
    pub fn sender_report(&self, unix_ms: i64, packets: u32, payload_bytes: u32) -> Vec<u8> {
        let sender = &self.0[8..12];
        let ntp = (((unix_ms + NTP_TO_UNIX_MS) as u128) << 32) / 1000;
        let counts = [self.stamp(), packets, payload_bytes].map(u32::to_be_bytes).concat();
        let report = [&[VERSION << 6, SENDER_REPORT, 0, 6], sender, &(ntp as u64).to_be_bytes(), &counts].concat();
        [&report, &[VERSION << 6 | 1, 202, 0, 5][..], sender, b"\x01\x0arelaymeter\0\0\0\0"].concat()
    }
}

#[derive(Debug, PartialEq)]
pub enum Report {
    /// A packet with this stamp belongs at this time of the sender's clock.
    Time {
        stamp: u32,
        clock_ms: i64,
    },
    Goodbye,
}

/// What matters of a compound RTCP packet.
pub fn reports(mut bytes: &[u8]) -> Vec<Report> {
    let mut found = Vec::new();
    while let Some(head) = word(bytes, 0) {
        match (bytes[1], word(bytes, 8), word(bytes, 12), word(bytes, 16)) {
            (SENDER_REPORT, Some(seconds), Some(fraction), Some(stamp)) => {
                let clock_ms = i64::from(seconds) * 1000 + ((i64::from(fraction) * 1000 + (1 << 31)) >> 32);
                found.push(Report::Time { stamp, clock_ms });
            }
            (GOODBYE, ..) => found.push(Report::Goodbye),
            _ => {}
        }
        bytes = bytes.get(4 + 4 * (head & 0xffff) as usize..).unwrap_or_default();
    }
    found
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_report_is_read_as_it_was_written() {
        let packet = Packet::read(Bytes::from_static(b"\x80\x60\0\x01\0\0\x03\xe8ssrc")).unwrap();
        let compound = [packet.sender_report(1234, 1, 0), vec![0x81, GOODBYE, 0, 1, 0, 0, 0, 0]].concat();
        assert_eq!(
            reports(&compound),
            [Report::Time { stamp: 1000, clock_ms: NTP_TO_UNIX_MS + 1234 }, Report::Goodbye]
        );
    }

    #[test]
    fn a_payload_lies_between_the_extension_and_the_padding() {
        let bytes = Bytes::from_static(b"\xb1\x21\0\0\0\0\0\0ssrccsrc\0\0\0\x01extnbody\0\x02");
        assert_eq!(Packet(bytes.clone()).payload().unwrap(), "body");
        assert!((HEADER_BYTES..24).all(|length| Packet(bytes.slice(..length)).payload().is_none()));
    }
}
