//! The first bytes of an Opus packet (RFC 6716, section 3.1).

/// A frame with no data, in whose place a decoder carries on from what it has heard.
pub const LOST_PACKET: [u8; 1] = [31 << 3];
pub const LOST_PACKET_MS: i64 = 20;

/// Rounded down.
pub fn length_ms(packet: &[u8]) -> Option<i64> {
    let (first, rest) = packet.split_first()?;
    let frame_us = match usize::from(first >> 3) {
        mode @ 0..12 => [10_000, 20_000, 40_000, 60_000][mode % 4],
        mode @ 12..16 => [10_000, 20_000][mode % 2],
        mode => [2500, 5000, 10_000, 20_000][mode % 4],
    };
    let frames = match first & 3 {
        0 => 1,
        1 | 2 => 2,
        _ => rest.first()? & 0x3f,
    };
    Some(frame_us * i64::from(frames) / 1000)
}
