//! The parts of a task that a plan can keep from its accounts.

use crate::input::named_enum;
use crate::task::{Source, TaskSpec};

named_enum! {
    pub enum Feature {
        Playlists = "playlists",
        LocalCopies = "local_copies",
        Ingest = "ingest",
        Backups = "backups",
        Recording = "recording",
        Snapshots = "snapshots",
        Transcoding = "transcoding",
        Watermarks = "watermarks",
    }
}

impl Feature {
    pub(crate) fn is_used_by(self, spec: &TaskSpec) -> bool {
        let mut sources = std::iter::successors(Some(&spec.source), |source| source.backup());
        match self {
            Self::Playlists => matches!(spec.source, Source::Playlist(_)),
            Self::LocalCopies => sources.any(|source| matches!(source, Source::Playlist(list) if list.local)),
            Self::Ingest => matches!(spec.source, Source::Ingest(_)),
            Self::Backups => spec.source.backup().is_some(),
            Self::Recording => spec.recording.is_some(),
            Self::Snapshots => spec.snapshots.is_some(),
            Self::Transcoding => !spec.renditions().is_empty(),
            Self::Watermarks => spec.renditions().iter().any(|rendition| !rendition.watermarks.is_empty()),
        }
    }
}
