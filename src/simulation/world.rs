//! Everything outside the service that one task deals with.

use std::collections::{BTreeMap, BTreeSet};

use super::observer::Observer;
use crate::media::fault::Part;
use crate::media::ingest::Presence;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Peer {
    #[default]
    Up,
    /// It refuses new connections and drops open ones.
    Down,
    /// It holds connections, and neither gives nor takes anything.
    Silent,
    /// An output that is this slow to accept a stream, and hangs up right after its first frames.
    Fickle { greeting_ms: i64 },
}

pub struct World {
    /// For an ingest source, this says whether a connected encoder is sending.
    pub source: Peer,
    pub backup: Peer,
    /// Cues and second backups, by their URLs. Those that are not listed are as `backup` is.
    pub others: BTreeMap<String, Peer>,
    /// Those that are not listed are up.
    pub outputs: BTreeMap<Part, Peer>,
    pub encoder: Presence,
    pub encoder_node: usize,
    pub encoders_seen: u64,
    pub transcoding_works: bool,
    pub playlist_is_over: bool,
    /// The nodes that are out of descriptors.
    pub short_nodes: BTreeSet<usize>,
    pub observer: Observer,
}

impl World {
    pub fn new(observer: Observer) -> Self {
        Self {
            source: Peer::Up,
            backup: Peer::Up,
            others: BTreeMap::new(),
            outputs: BTreeMap::new(),
            encoder: Presence::Absent,
            encoder_node: 0,
            encoders_seen: 0,
            transcoding_works: true,
            playlist_is_over: false,
            short_nodes: BTreeSet::new(),
            observer,
        }
    }

    pub fn output(&self, part: &Part) -> Peer {
        self.outputs.get(part).copied().unwrap_or_default()
    }

    pub fn publish_to(&mut self, node: usize) {
        self.encoders_seen += 1;
        (self.encoder, self.encoder_node, self.source) = (Presence::Sending(self.encoders_seen), node, Peer::Up);
    }

    /// All but the encoder, which needs a node to go to.
    pub fn mend(&mut self) {
        (self.source, self.backup, self.transcoding_works) = (Peer::Up, Peer::Up, true);
        self.outputs.clear();
        self.short_nodes.clear();
    }
}
