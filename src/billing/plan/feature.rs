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
        Playback = "playback",
        Mixing = "mixing",
        Guests = "guests",
    }
}

impl Feature {
    pub(crate) fn is_used_by(self, spec: &TaskSpec) -> bool {
        let mut sources = spec.sources().map(|(_, source)| source);
        let mut shows = [&spec.source].into_iter().chain(spec.joiners());
        match self {
            Self::Playlists => shows.any(|source| source.playlist().is_some()),
            Self::LocalCopies => sources.any(|source| matches!(source, Source::Playlist(list) if list.local)),
            Self::Ingest => shows.any(|source| source.ingest_key().is_some()),
            Self::Backups => spec.source.backup().is_some(),
            Self::Recording => spec.recording.is_some(),
            Self::Playback => spec.playback.is_some(),
            Self::Mixing => spec.source.mix().is_some(),
            Self::Guests => spec.source.mix().is_some_and(|mix| !mix.guests.is_empty()),
            Self::Snapshots => spec.snapshots.is_some(),
            Self::Transcoding => !spec.renditions().is_empty(),
            Self::Watermarks => spec.renditions().iter().any(|rendition| !rendition.watermarks.is_empty()),
        }
    }
}
