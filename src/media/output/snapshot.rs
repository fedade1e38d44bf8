//! A JPEG of one keyframe. Nothing else is decoded.

use std::io::Write;
use std::path::PathBuf;

use crate::media::frame::Frame;
use crate::media::gstreamer::{Chain, bytes_of, decoder_for, element};
use crate::media::{Fault, blocking};

pub async fn save(keyframe: Frame, path: PathBuf) -> Result<(), Fault> {
    blocking(move || {
        let elements = [decoder_for(&keyframe.format)?, vec![element("videoconvert")?, element("jpegenc")?]].concat();
        let picture = Chain::once(elements, &keyframe)?.pop().ok_or("the keyframe cannot be decoded by itself")?;
        let dir = path.parent().ok_or("no folder")?;
        std::fs::create_dir_all(dir)?;
        let partial = path.with_extension("partial");
        std::fs::File::create(&partial)?.write_all(&bytes_of(picture.buffer))?;
        Ok(std::fs::rename(partial, &path)?)
    })
    .await
}
