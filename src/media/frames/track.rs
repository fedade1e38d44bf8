//! Tracks are numbered within their kind, from zero.

use super::Kind;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Track {
    pub kind: Kind,
    pub number: u8,
}

impl Track {
    pub const VIDEO: Self = Self::main(Kind::Video);
    pub const AUDIO: Self = Self::main(Kind::Audio);
    /// What an output takes unless it chooses.
    pub const MAIN: &[Self] = &[Self::VIDEO, Self::AUDIO];

    /// One that a target has chosen, beside the source's usual sound.
    pub fn is_extra(self) -> bool {
        self.number > 0
    }

    pub const fn audio(number: u8) -> Self {
        Self { kind: Kind::Audio, number }
    }

    pub const fn main(kind: Kind) -> Self {
        Self { kind, number: 0 }
    }
}

/// A value for each of a stream's tracks, video first. There are too few for a map to pay.
#[derive(Clone, Debug)]
pub struct Tracks<T>(Vec<(Track, T)>);

impl<T> Default for Tracks<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> Tracks<T> {
    pub fn get(&self, track: Track) -> Option<&T> {
        self.0.iter().find(|(known, _)| *known == track).map(|(_, value)| value)
    }

    pub fn get_mut(&mut self, track: Track) -> Option<&mut T> {
        self.0.iter_mut().find(|(known, _)| *known == track).map(|(_, value)| value)
    }

    pub fn has(&self, track: Track) -> bool {
        self.get(track).is_some()
    }

    pub fn get_or_insert_with(&mut self, track: Track, value: impl FnOnce() -> T) -> &mut T {
        let at = self.0.binary_search_by_key(&track, |(known, _)| *known).unwrap_or_else(|at| {
            self.0.insert(at, (track, value()));
            at
        });
        &mut self.0[at].1
    }

    /// Returns the value that the track had.
    pub fn set(&mut self, track: Track, value: T) -> Option<T> {
        let mut new = Some(value);
        let place = self.get_or_insert_with(track, || new.take().expect("it is taken only here"));
        new.map(|value| std::mem::replace(place, value))
    }

    pub fn retain(&mut self, keep: impl Fn(Track) -> bool) {
        self.0.retain(|(track, _)| keep(*track));
    }

    pub fn iter(&self) -> impl Iterator<Item = (Track, &T)> {
        self.0.iter().map(|(track, value)| (*track, value))
    }

    pub fn values(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(|(_, value)| value)
    }

    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.0.iter_mut().map(|(_, value)| value)
    }

    /// That of the first video track.
    pub fn video(&self) -> Option<&T> {
        self.first_of(Kind::Video)
    }

    /// That of the first audio track.
    pub fn audio(&self) -> Option<&T> {
        self.first_of(Kind::Audio)
    }

    fn first_of(&self, kind: Kind) -> Option<&T> {
        self.0.iter().find(|(track, _)| track.kind == kind).map(|(_, value)| value)
    }
}

impl<T> FromIterator<(Track, T)> for Tracks<T> {
    fn from_iter<I: IntoIterator<Item = (Track, T)>>(items: I) -> Self {
        let mut tracks = Self::default();
        for (track, value) in items {
            tracks.set(track, value);
        }
        tracks
    }
}
