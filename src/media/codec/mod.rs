//! The codec process: whatever decodes or encodes pictures runs here, apart from any target's socket.

pub(super) mod reading;

use std::os::unix::net::UnixStream;

use super::child::{self, Duty, Launcher, Needs, Parent};
use super::{mixer, stills, transcode};
use crate::net::Networks;

/// Where the work runs.
enum Place {
    OwnProcess,
    /// In a process that has other work, and so must keep its rights.
    Thread(Networks),
}

/// All that `relaymeter internal codec` does. The process must have no other thread.
pub fn serve(parent: UnixStream) -> anyhow::Result<()> {
    child::shed_inheritance(&parent)?;
    gst::init()?;
    work(Parent::new(parent), Place::OwnProcess)
}

/// Runs the same work on threads of this process.
pub(super) fn on_threads(networks: Networks) -> Launcher {
    Launcher::of_threads(move |parent| {
        if let Err(error) = work(Parent::new(parent), Place::Thread(networks.clone())) {
            tracing::debug!(cause = %error, "a codec thread ended early");
        }
    })
}

fn work(mut parent: Parent, place: Place) -> anyhow::Result<()> {
    let serve = match parent.receive()? {
        Some((Duty::Transcoding, _)) => transcode::serve,
        Some((Duty::Mixing, _)) => mixer::serve,
        Some((Duty::Stills, _)) => stills::serve,
        Some((Duty::Reading, _)) => return reading::serve(parent, place),
        None => return Ok(()),
    };
    if let Place::OwnProcess = place {
        child::confine(Needs::Nothing)?;
    }
    Ok(serve(parent)?)
}
