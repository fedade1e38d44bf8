//! A JPEG of one keyframe. Nothing else is decoded.

use std::path::PathBuf;

use crate::media::fault::Fault;
use crate::media::frames::Frame;
use crate::media::gstreamer::{Chain, bytes_of, decoder_for, element};
use crate::media::reserve::check_room;
use crate::media::work::blocking;

pub async fn save(keyframe: Frame, path: PathBuf) -> Result<(), Fault> {
    blocking(move || {
        let elements = [decoder_for(&keyframe.format)?, vec![element("videoconvert")?, element("jpegenc")?]].concat();
        let picture = Chain::once(elements, &keyframe)?.pop().ok_or("the keyframe cannot be decoded by itself")?;
        let dir = path.parent().ok_or("no folder")?;
        std::fs::create_dir_all(dir)?;
        check_room(dir, picture.buffer.size())?;
        let partial = path.with_extension("partial");
        std::fs::write(&partial, bytes_of(picture.buffer)).inspect_err(|_| _ = std::fs::remove_file(&partial))?;
        Ok(std::fs::rename(partial, &path)?)
    })
    .await
}
