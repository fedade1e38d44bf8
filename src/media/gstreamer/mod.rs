//! GStreamer in the two shapes that the service uses: a [`Chain`] that runs on its caller's thread, and a [`Pipe`]
//! with streaming threads of its own. Elements are always made in code; users' text is only ever a property value.

mod blender;
mod chain;
mod downmix;
mod pictures;
mod pipe;
mod required;
mod samples;

use std::sync::Arc;

use bytes::Bytes;
use gst::prelude::*;

pub use blender::Blender;
pub use chain::{Chain, Piece};
pub use pictures::PictureDecoder;
pub use pipe::Pipe;
pub use required::{CORE, Required, describe_missing};
pub use samples::{SAMPLE_RATE, Samples, SoundDecoder, samples_format};

use super::fault::Fault;
use super::frames::{Format, Frame, Kind, codec_of, stored_caps};
use crate::stream::codec::Codec;

/// GStreamer's times are unsigned and ours are not, so a [`Chain`] works this far from zero.
const BIAS_MS: i64 = 3_600_000;

pub fn element(name: &str) -> Result<gst::Element, Fault> {
    gst::ElementFactory::make(name).build().map_err(|_| Fault::fatal(describe_missing(name)))
}

/// An element with settings of our own. One that this version of the element lacks is skipped.
pub fn element_with(name: &str, settings: &[(&str, &dyn ToString)]) -> Result<gst::Element, Fault> {
    let element = element(name)?;
    for (property, value) in settings {
        let spec = element.find_property(property);
        if let Some(value) =
            spec.and_then(|spec| gst::glib::Value::deserialize_with_pspec(&value.to_string(), &spec).ok())
        {
            element.set_property_from_value(property, &value);
        }
    }
    Ok(element)
}

pub fn caps_filter(caps: gst::Caps) -> Result<gst::Element, Fault> {
    let filter = element("capsfilter")?;
    filter.set_property("caps", caps);
    Ok(filter)
}

/// The best installed element of a kind that takes these caps.
pub fn best_element(kind: gst::ElementFactoryType, caps: &gst::Caps) -> Option<gst::Element> {
    let factories = gst::ElementFactory::factories_with_type(kind, gst::Rank::MARGINAL);
    let mut suitable: Vec<_> = factories.into_iter().filter(|factory| factory.can_sink_any_caps(caps)).collect();
    // Some rank high but take only a special case, such as VP9 with an alpha channel.
    suitable.sort_by_key(|factory| std::cmp::Reverse((factory.can_sink_all_caps(caps), factory.rank())));
    suitable.iter().find_map(|factory| factory.create().build().ok())
}

/// A parser and a filter that give the stored form. Empty for a codec that we only decode.
pub fn parser_for(codec: Option<&Codec>) -> Result<Vec<gst::Element>, Fault> {
    match codec.and_then(|codec| Some((codec.parser?, stored_caps(codec)))) {
        Some((parser, form)) => Ok(vec![element(parser)?, caps_filter(form)?]),
        None => Ok(Vec::new()),
    }
}

pub fn parser_for_caps(caps: &gst::Caps) -> Result<Vec<gst::Element>, Fault> {
    match codec_of(caps) {
        // Only the frames tell these two apart: tsdemux takes a camcorder's AC-3 for E-AC-3.
        Some(Codec { name: "ac3" | "eac3", .. }) => Ok(vec![element("ac3parse")?]),
        codec => parser_for(codec),
    }
}

/// A bus that only calls its handler. An ordinary one takes two file descriptors.
fn quiet_bus() -> gst::Bus {
    gst::glib::Object::builder().property("enable-async", false).build()
}

/// Whether a decoder is installed. It loads none.
pub fn can_decode(caps: &gst::Caps) -> bool {
    let decoders = || gst::ElementFactory::factories_with_type(gst::ElementFactoryType::DECODER, gst::Rank::MARGINAL);
    codec_of(caps).is_some() || decoders().iter().any(|factory| factory.can_sink_any_caps(caps))
}

/// A decoder for these caps, behind a parser if there is one.
pub fn decoder_for(format: &Format) -> Result<Vec<gst::Element>, Fault> {
    if format.name() == "raw" {
        return Ok(Vec::new());
    }
    let parser = if format.is_parsed() { None } else { best_element(gst::ElementFactoryType::PARSER, &format.caps) };
    // The layer of MPEG-1 audio shows only once it is parsed, and this decoder takes all three.
    let any_layer =
        (format.number("mpegversion") == Some(1) && format.track.kind == Kind::Audio).then_some("mpg123audiodec");
    let decoder = any_layer.and_then(|name| element(name).ok());
    let decoder = decoder.or_else(|| best_element(gst::ElementFactoryType::DECODER, &format.caps));
    let decoder =
        decoder.ok_or_else(|| Fault::fatal(format!("unsupported codec {}: no decoder is installed", format.name())))?;
    Ok(parser.into_iter().chain([decoder]).collect())
}

/// Shares the frame's bytes. Times are clamped at zero after `shift_ms` is added.
pub fn buffer_of(frame: &Frame, shift_ms: i64) -> gst::Buffer {
    let time = |ms: i64| gst::ClockTime::from_mseconds((ms + shift_ms).max(0) as u64);
    let mut buffer = gst::Buffer::from_slice(frame.data.clone());
    let fields = buffer.make_mut();
    fields.set_dts(time(frame.dts_ms));
    fields.set_pts(time(frame.pts_ms()));
    if frame.is_video() && !frame.keyframe {
        fields.set_flags(gst::BufferFlags::DELTA_UNIT);
    }
    buffer
}

pub fn bytes_of(buffer: gst::Buffer) -> Bytes {
    buffer.into_mapped_buffer_readable().map(Bytes::from_owner).unwrap_or_default()
}

/// The bytes of a buffer that a parser made of `input`. If it left them alone, the buffer is freed now, while it is
/// still in the CPU's cache, rather than seconds later with the frame.
pub fn bytes_after(input: &Bytes, buffer: gst::Buffer) -> Bytes {
    let is_untouched = buffer.n_memory() == 1 && buffer.map_readable().is_ok_and(|map| std::ptr::eq(&*map, &**input));
    if is_untouched { input.clone() } else { bytes_of(buffer) }
}

pub fn signed_ms(time: gst::Signed<gst::ClockTime>) -> i64 {
    let ms = ((time.abs().nseconds() + 500_000) / 1_000_000) as i64;
    if time.is_negative() { -ms } else { ms }
}

fn describe(error: &gst::message::Error) -> String {
    // Debug text starts with a line that only says where in GStreamer's source it came from.
    let detail = error.debug().and_then(|debug| Some(debug.split_once('\n')?.1.trim().to_owned()));
    match detail.filter(|detail| !detail.is_empty()) {
        Some(detail) => format!("{} ({detail})", error.error().message().trim_end_matches('.')),
        None => error.error().message().to_owned(),
    }
}

/// A sink that hands over each sample as it comes, without waiting for a clock.
pub fn app_sink(
    on_sample: impl FnMut(&gst_app::AppSink) -> Result<gst::FlowSuccess, gst::FlowError> + Send + 'static,
) -> gst_app::AppSink {
    let callbacks = gst_app::AppSinkCallbacks::builder().new_sample(on_sample).build();
    gst_app::AppSink::builder().sync(false).async_(false).enable_last_sample(false).callbacks(callbacks).build()
}

/// From raw audio to AAC-LC with the rate and channels of `like`.
pub fn aac_encoder(bitrate_kbps: u32, like: &Format) -> Result<Vec<gst::Element>, Fault> {
    let [rate, channels] =
        [("rate", 48_000), ("channels", 2)].map(|(field, usual)| like.number(field).unwrap_or(usual) as i32);
    let raw = caps_filter(gst::Caps::builder("audio/x-raw").field("rate", rate).field("channels", channels).build())?;
    let encoder = element_with("avenc_aac", &[("bitrate", &(bitrate_kbps * 1000)), ("aac-coder", &"fast")])?;
    Ok(vec![downmix::audio_converter(channels)?, element("audioresample")?, raw, encoder])
}

/// From raw audio to stereo Opus in blocks of 20 ms.
pub fn opus_encoder() -> Result<Vec<gst::Element>, Fault> {
    let raw = caps_filter(gst::Caps::builder("audio/x-raw").field("rate", 48_000).field("channels", 2).build())?;
    let encoder = element_with("opusenc", &[("bitrate", &96_000), ("complexity", &5)])?;
    Ok(vec![downmix::audio_converter(2)?, element("audioresample")?, raw, encoder])
}

/// A block from [`aac_encoder`], which stamps each one a block later than the sound in it.
pub fn aac_frame(piece: Piece, format: &Arc<Format>) -> Frame {
    let frame = piece.into_frame();
    let dts_ms = frame.dts_ms - format.aac_block_ms().unwrap_or(0.0).round() as i64;
    Frame { dts_ms, format: format.clone(), ..frame }
}
