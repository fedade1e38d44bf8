//! The AAC that the service makes itself: its formats, and silence in any usual format.

use std::sync::{Arc, LazyLock};

use bytes::Bytes;

use crate::media::frames::Format;

/// By their index in an audio configuration.
const RATES: [u32; 13] =
    [96_000, 88_200, 64_000, 48_000, 44_100, 32_000, 24_000, 22_050, 16_000, 12_000, 11_025, 8000, 7350];
const STANDARD_RATE_INDEX: usize = 3;
const LOW_COMPLEXITY: u8 = 2;
/// HE-AAC and its second version, whose core is of low complexity.
const HIGH_EFFICIENCY: [u8; 2] = [5, 29];
const SINGLE: u8 = 0;
const PAIR: u8 = 1;
const BASS: u8 = 3;
const END: u8 = 7;
/// The elements of a block, by channel configuration.
const LAYOUTS: [&[u8]; 7] = [
    &[SINGLE],
    &[PAIR],
    &[SINGLE, PAIR],
    &[SINGLE, PAIR, SINGLE],
    &[SINGLE, PAIR, PAIR],
    &[SINGLE, PAIR, PAIR, BASS],
    &[SINGLE, PAIR, PAIR, PAIR, BASS],
];

/// What an audio configuration says of the core of the stream.
#[derive(Clone, Copy, PartialEq)]
pub struct Aac {
    rate: u32,
    layout: &'static [u8],
    /// It states nothing beyond low complexity, so our encoder's blocks can go under its header.
    pub is_plain: bool,
}

impl Aac {
    /// `None` for a rare profile, layout or block length.
    pub fn of(format: &Format) -> Option<Self> {
        let [first, second, rest @ ..] = &format.config[..] else { return None };
        let profile = first >> 3;
        let is_low = profile == LOW_COMPLEXITY && second & 7 == 0;
        if !format.is_aac() || !(is_low || HIGH_EFFICIENCY.contains(&profile)) {
            return None;
        }
        Some(Self {
            rate: *RATES.get(usize::from((first & 7) << 1 | second >> 7))?,
            layout: LAYOUTS.get(usize::from(second >> 3 & 15).checked_sub(1)?)?,
            // ffmpeg adds an extension that says that there is no high band.
            is_plain: is_low && matches!(rest, [] | [0x56, 0xe5, 0]),
        })
    }

    pub fn block_ms(self) -> f64 {
        1_024_000.0 / f64::from(self.rate)
    }

    /// A block with no bands in any channel.
    pub fn silence(self) -> Bytes {
        let (mut bits, mut counts) = (Vec::new(), [0; 4]);
        let mut put = |value: u8, width: u8| bits.extend((0..width).rev().map(|bit| value >> bit & 1));
        for &element in self.layout {
            put(element, 3);
            put(counts[usize::from(element)], 4);
            counts[usize::from(element)] += 1;
            if element == PAIR {
                // Its channels share no window.
                put(0, 1);
            }
            for _ in 0..if element == PAIR { 2 } else { 1 } {
                // A gain, and then a long window with no bands and no tools.
                put(160, 8);
                put(0, 7);
                put(0, 7);
            }
        }
        put(END, 3);
        bits.chunks(8).map(|byte| byte.iter().zip((0..8).rev()).map(|(bit, place)| bit << place).sum::<u8>()).collect()
    }
}

/// Whether the blocks of one format are right under the other's header.
pub fn sounds_alike(one: &Format, other: &Format) -> bool {
    one.same_as(other) || Aac::of(one).is_some_and(|aac| aac.is_plain && Some(aac) == Aac::of(other))
}

/// AAC-LC in mono or stereo. A rate that AAC does not list becomes 48 kHz.
pub fn aac_format(rate: u32, channels: u32) -> Arc<Format> {
    let index = RATES.iter().position(|listed| *listed == rate).unwrap_or(STANDARD_RATE_INDEX);
    let channels = channels.clamp(1, 2) as u16;
    let config = u16::from(LOW_COMPLEXITY) << 11 | (index as u16) << 7 | channels << 3;
    let caps = gst::Caps::builder("audio/mpeg")
        .field("mpegversion", 4)
        .field("stream-format", "raw")
        .field("framed", true)
        .field("rate", RATES[index] as i32)
        .field("channels", i32::from(channels))
        .field("codec_data", gst::Buffer::from_slice(config.to_be_bytes()));
    Format::new(caps.build())
}

/// Stereo at 48 kHz, which every output can carry and every platform takes.
pub fn standard_audio_format() -> Arc<Format> {
    static FORMAT: LazyLock<Arc<Format>> = LazyLock::new(|| aac_format(48_000, 2));
    FORMAT.clone()
}
