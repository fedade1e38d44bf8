//! A JPEG of one keyframe. Nothing else is decoded.

use std::path::PathBuf;

use crate::media::fault::Fault;
use crate::media::frames::Frame;
use crate::media::reserve::check_room;
use crate::media::stills::Stills;
use crate::media::work::blocking;

pub async fn save(keyframe: Frame, path: PathBuf, stills: Stills) -> Result<(), Fault> {
    let picture = stills.jpeg(&keyframe, u32::MAX).await?;
    blocking(move || {
        let dir = path.parent().ok_or("no folder")?;
        std::fs::create_dir_all(dir)?;
        check_room(dir, picture.len())?;
        let partial = path.with_extension("partial");
        std::fs::write(&partial, picture).inspect_err(|_| _ = std::fs::remove_file(&partial))?;
        Ok(std::fs::rename(partial, &path)?)
    })
    .await
}
