//! What the parts of one relay may use.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures_util::future::BoxFuture;
use serde::{Deserialize, Serialize};
use tokio::runtime::Handle;

use super::budget::Budget;
use super::child::Launcher;
use super::stills::Stills;
use crate::net::rounds::Batching;
use crate::net::{Network, Networks, Reach};
use crate::stream::Address;
use crate::stream::entry::RECORDINGS;

#[derive(Clone, Debug)]
pub struct Settings {
    /// Recordings and snapshots go below this.
    pub files_dir: PathBuf,
    pub cache_dir: PathBuf,
    pub cache_bytes: u64,
    pub encoders: Encoders,
}

/// The GStreamer elements that encode video. One that takes `bitrate` in kbit/s can stand in for either.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Encoders {
    pub h264: String,
    pub h265: String,
}

impl Default for Encoders {
    fn default() -> Self {
        Self { h264: "x264enc".to_owned(), h265: "x265enc".to_owned() }
    }
}

/// What the task's account may open.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Access {
    pub reach: Reach,
    pub media_dir: PathBuf,
    /// Where that is within the service's media folder.
    pub media_part: String,
}

/// Where a file that is named by a path is kept.
pub struct Whereabouts<'a> {
    /// The folder that it must not lead out of.
    pub dir: PathBuf,
    pub relative: &'a str,
    /// Its name in the bucket, where it is if it is not on this node's disk.
    pub key: String,
}

impl Access {
    pub(super) fn whereabouts<'a>(&self, files_dir: &Path, path: &'a Address) -> Whereabouts<'a> {
        match path.expose().strip_prefix(RECORDINGS) {
            Some(relative) => {
                Whereabouts { dir: files_dir.join("recordings"), relative, key: format!("recordings/{relative}") }
            }
            None => {
                let relative = path.expose();
                Whereabouts {
                    dir: self.media_dir.clone(),
                    relative,
                    key: format!("media/{}{relative}", self.media_part),
                }
            }
        }
    }
}

/// Gives a signed URL for a name in the bucket.
pub type Signer = Arc<dyn Fn(String) -> BoxFuture<'static, Option<String>> + Send + Sync>;

/// What all of a node's relays share.
pub struct Shared {
    pub settings: Settings,
    pub networks: Networks,
    pub downloads: Budget,
    /// For work that should go as fast as it can, which the steps of a shard would slow.
    pub unpaced: Handle,
    pub codecs: Launcher,
    pub stills: Stills,
    pub signer: Option<Signer>,
}

#[derive(Clone)]
pub struct Context {
    pub shared: Arc<Shared>,
    pub access: Access,
    pub(crate) batching: Batching,
}

impl Context {
    pub fn whereabouts<'a>(&self, path: &'a Address) -> Whereabouts<'a> {
        self.access.whereabouts(&self.shared.settings.files_dir, path)
    }

    pub fn network_for_source(&self) -> Network {
        self.network().in_rounds(self.batching.clone())
    }

    pub fn network(&self) -> Network {
        self.shared.networks.within(self.access.reach)
    }
}
