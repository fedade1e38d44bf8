//! Fragmented MP4, as HLS carries it. The boxes are `mp4-atom`'s.

use bytes::Bytes;
use mp4_atom::esds::{DecoderConfig, DecoderSpecific, EsDescriptor};
use mp4_atom::{
    Atom, Audio, Avc1, Avcc, Codec, Dinf, Dref, DrefEntry, Encode, Esds, Ftyp, Hdlr, Hvc1, Hvcc, Mdhd, Mdia, Mfhd,
    Minf, Moof, Moov, Mp4a, Mvex, Mvhd, Stbl, Stsd, Tfdt, Tfhd, Tkhd, Traf, Trak, Trex, Trun, TrunEntry, Url, Visual,
};

use crate::media::fault::Fault;
use crate::media::frames::{Format, Formats, Kind};
use crate::stream::codec::Container;

const VIDEO_TIMESCALE: u32 = 90_000;
const INDEPENDENT_SAMPLE: u32 = 0x0200_0000;
const DEPENDENT_SAMPLE: u32 = 0x0101_0000;
const BOX_HEADER_BYTES: usize = 8;
const MPEG4_AUDIO: u8 = 0x40;
const AUDIO_STREAM: u8 = 5;

/// What a player needs before any fragment.
pub struct Header {
    pub bytes: Bytes,
    /// As RFC 6381 names them.
    pub codecs: String,
    pub size: Option<(u32, u32)>,
}

/// Its times are in its track's timescale.
pub struct Sample {
    pub time: u64,
    pub duration: u32,
    pub composition_offset: i64,
    pub is_independent: bool,
    pub data: Bytes,
}

pub fn timescale(format: &Format) -> u32 {
    format.number("rate").filter(|rate| *rate > 0).unwrap_or(VIDEO_TIMESCALE)
}

fn track_id(kind: Kind) -> u32 {
    if kind == Kind::Video { 1 } else { 2 }
}

pub fn header(formats: &Formats) -> Result<Header, Fault> {
    let (mut trak, mut trex, mut names) = (Vec::new(), Vec::new(), Vec::new());
    for (track, format) in formats.iter() {
        let (codec, name) = describe(format)?;
        trak.push(track_box(format, codec));
        trex.push(Trex { track_id: track_id(track.kind), default_sample_description_index: 1, ..Trex::default() });
        names.push(name);
    }
    let mvhd = Mvhd { timescale: 1000, rate: 1.into(), volume: 1.into(), next_track_id: 3, ..Mvhd::default() };
    let brands =
        Ftyp { major_brand: b"iso5".into(), minor_version: 0, compatible_brands: vec![b"iso6".into(), b"mp41".into()] };
    let mut bytes = Vec::new();
    brands.encode(&mut bytes)?;
    Moov { mvhd, mvex: Some(Mvex { mehd: None, trex }), trak, ..Moov::default() }.encode(&mut bytes)?;
    let size = formats.video().and_then(|video| video.shown_size());
    Ok(Header { bytes: bytes.into(), codecs: names.join(","), size })
}

/// One `moof` and its `mdat`. Tracks with no samples are left out.
pub fn fragment(number: u32, tracks: &[(Kind, Vec<Sample>)]) -> Result<Bytes, Fault> {
    let tracks = Vec::from_iter(tracks.iter().filter(|(_, samples)| !samples.is_empty()));
    let size_of = |samples: &[Sample]| samples.iter().map(|sample| sample.data.len()).sum::<usize>();
    let traf = tracks.iter().map(|(kind, samples)| track_fragment(*kind, samples)).collect();
    let (mut moof, mut bytes) = (Moof { mfhd: Mfhd { sequence_number: number }, traf }, Vec::new());
    // The offsets count from the start of the box that holds them, so it is written once to learn its size.
    moof.encode(&mut bytes)?;
    let (moof_bytes, mut mdat_bytes) = (bytes.len(), BOX_HEADER_BYTES);
    for (traf, (_, samples)) in moof.traf.iter_mut().zip(&tracks) {
        traf.trun[0].data_offset = Some((moof_bytes + mdat_bytes) as i32);
        mdat_bytes += size_of(samples);
    }
    let mut bytes = Vec::with_capacity(moof_bytes + mdat_bytes);
    moof.encode(&mut bytes)?;
    bytes.extend((mdat_bytes as u32).to_be_bytes().iter().chain(b"mdat"));
    tracks.iter().flat_map(|(_, samples)| samples).for_each(|sample| bytes.extend_from_slice(&sample.data));
    Ok(bytes.into())
}

fn track_fragment(kind: Kind, samples: &[Sample]) -> Traf {
    let entry = |sample: &Sample| TrunEntry {
        duration: Some(sample.duration),
        size: Some(sample.data.len() as u32),
        flags: Some(if sample.is_independent { INDEPENDENT_SAMPLE } else { DEPENDENT_SAMPLE }),
        cts: (kind == Kind::Video).then_some(sample.composition_offset),
    };
    Traf {
        tfhd: Tfhd { track_id: track_id(kind), default_base_is_moof: true, ..Tfhd::default() },
        tfdt: Some(Tfdt { base_media_decode_time: samples[0].time }),
        trun: vec![Trun { data_offset: Some(0), samples: Vec::from_iter(samples.iter().map(entry)).into() }],
        ..Traf::default()
    }
}

fn track_box(format: &Format, codec: Codec) -> Trak {
    let (is_video, (width, height)) = (format.track.kind == Kind::Video, format.shown_size().unwrap_or_default());
    let tkhd = Tkhd {
        track_id: track_id(format.track.kind),
        enabled: true,
        in_movie: true,
        volume: u8::from(!is_video).into(),
        width: (width as u16).into(),
        height: (height as u16).into(),
        ..Tkhd::default()
    };
    let minf = Minf {
        vmhd: is_video.then(Default::default),
        smhd: (!is_video).then(Default::default),
        dinf: Dinf { dref: Dref { entries: vec![DrefEntry::Url(Url::default())] } },
        stbl: Stbl { stsd: Stsd { codecs: vec![codec] }, stco: Some(Default::default()), ..Stbl::default() },
        ..Minf::default()
    };
    let mdhd = Mdhd { timescale: timescale(format), language: "und".to_owned(), ..Mdhd::default() };
    let hdlr = Hdlr { handler: (if is_video { b"vide" } else { b"soun" }).into(), name: String::new() };
    Trak { tkhd, mdia: Mdia { mdhd, hdlr, minf }, ..Trak::default() }
}

/// The sample entry, and the codec's name.
fn describe(format: &Format) -> Result<(Codec, String), Fault> {
    let ((width, height), mut config) = (format.size().unwrap_or_default(), &format.config[..]);
    let visual = Visual { data_reference_index: 1, width: width as u16, height: height as u16, ..Visual::default() };
    match (format.codec_in(Container::Mp4, &[])?.name, config) {
        ("h264", [_, profile, constraints, level, ..]) => {
            let name = format!("avc1.{profile:02x}{constraints:02x}{level:02x}");
            Ok((Avc1 { visual, avcc: Avcc::decode_body(&mut config)?, ..Avc1::default() }.into(), name))
        }
        ("h265", _) => {
            let hvcc = Hvcc::decode_body(&mut config)?;
            let name = h265_name(&hvcc);
            Ok((Hvc1 { visual, hvcc, ..Hvc1::default() }.into(), name))
        }
        ("aac", [first, second, ..]) => {
            let (profile, freq_index, chan_conf) = (first >> 3, (first & 7) << 1 | second >> 7, second >> 3 & 15);
            let dec_config = DecoderConfig {
                object_type_indication: MPEG4_AUDIO,
                stream_type: AUDIO_STREAM,
                dec_specific: Some(DecoderSpecific { profile, freq_index, chan_conf, raw: config.to_vec() }),
                ..DecoderConfig::default()
            };
            let audio = Audio {
                data_reference_index: 1,
                channel_count: format.number("channels").unwrap_or(2) as u16,
                sample_size: 16,
                sample_rate: u16::try_from(timescale(format)).unwrap_or(0).into(),
            };
            let esds = Esds { es_desc: EsDescriptor { dec_config, ..EsDescriptor::default() } };
            Ok((Mp4a { audio, esds, btrt: None, taic: None }.into(), format!("mp4a.40.{profile}")))
        }
        (name, _) => Err(format!("the {name} header is damaged").into()),
    }
}

/// By ISO/IEC 14496-15, annex E.
fn h265_name(record: &Hvcc) -> String {
    let space = ["", "A", "B", "C"][usize::from(record.general_profile_space & 3)];
    let compatibility = u32::from_be_bytes(record.general_profile_compatibility_flags).reverse_bits();
    let (profile, level) = (record.general_profile_idc, record.general_level_idc);
    let tier = if record.general_tier_flag { 'H' } else { 'L' };
    let constraints = &record.general_constraint_indicator_flags;
    let used = &constraints[..constraints.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1)];
    let start = format!("hvc1.{space}{profile}.{compatibility:X}.{tier}{level}");
    used.iter().fold(start, |name, byte| format!("{name}.{byte:X}"))
}

impl From<mp4_atom::Error> for Fault {
    fn from(error: mp4_atom::Error) -> Self {
        Self::new(error).of("it cannot be written as MP4")
    }
}
