//! Finding what is wrong with a playlist's items, and with pictures, before they are needed.

use std::collections::HashMap;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use super::{Aside, Asides, damage, skipped_because};
use crate::media::context::Context;
use crate::media::fault::Fault;
use crate::media::source::{Body, Container, Image, READ_DEADLINE};
use crate::media::work::within;
use crate::stream::{Address, Headers, Playlist};

/// How often an item with a flaw is looked at again.
const FILE_RECHECK: Duration = Duration::from_secs(5);
const URL_RECHECK: Duration = Duration::from_secs(300);

/// How far to look into an item.
#[derive(Clone, Copy, PartialEq)]
pub enum Depth {
    /// Whether it is there and whole. No GStreamer code sees its bytes.
    Presence,
    Container,
}

/// `Ok` with a warning for an item that plays all the same.
pub async fn check_item(
    address: &Address,
    headers: &Headers,
    depth: Depth,
    context: &Context,
) -> Result<Option<&'static str>, Fault> {
    let check = async {
        let mut body = Body::open_with(address, None, headers, context).await?;
        if body.peek(1).await?.is_empty() {
            return Err("it is empty".into());
        }
        if body.is_playlist().await? || Image::is_in(&mut body).await? {
            return Ok(None);
        }
        let is_cut = damage::is_cut_short(&mut body).await?;
        if depth == Depth::Container && !body.peek(3).await?.starts_with(b"FLV") {
            Container::of(&mut body).await?;
        }
        Ok(is_cut.then_some(damage::CUT_SHORT))
    };
    within(2 * READ_DEADLINE, "no answer", check).await
}

/// Checks each item once, and those with a flaw until it has gone. URLs among `spared` are being opened anyway.
pub fn keep_checking(
    mut lists: watch::Receiver<Playlist>,
    spared: Vec<Address>,
    asides: Asides,
    context: Context,
) -> AbortOnDropHandle<()> {
    let spared = spared.iter().filter(|address| address.is_url()).map(|address| (address.expose().to_owned(), None));
    // With its flaw, and when to look again.
    let mut checked: HashMap<String, Option<(String, Instant)>> = spared.collect();
    AbortOnDropHandle::new(context.shared.unpaced.clone().spawn(async move {
        loop {
            let (list, mut earlier) = (lists.borrow_and_update().clone(), std::mem::take(&mut checked));
            for address in &list.items {
                if checked.contains_key(address.expose()) {
                    continue;
                }
                let found = match earlier.remove(address.expose()) {
                    Some(known) if known.as_ref().is_none_or(|(_, due)| Instant::now() < *due) => known,
                    known => {
                        let flaw = flaw_of(address, &list.headers, &context).await;
                        if flaw != known.flatten().map(|(flaw, _)| flaw) {
                            let _ = asides.send(Aside::Checked { address: address.clone(), flaw: flaw.clone() });
                        }
                        let wait = if address.is_url() { URL_RECHECK } else { FILE_RECHECK };
                        flaw.map(|flaw| (flaw, Instant::now() + wait))
                    }
                };
                checked.insert(address.expose().to_owned(), found);
            }
            tokio::select! {
                changed = lists.changed() => if changed.is_err() { return },
                () = tokio::time::sleep(FILE_RECHECK), if checked.values().any(Option::is_some) => {}
            }
        }
    }))
}

async fn flaw_of(address: &Address, headers: &Headers, context: &Context) -> Option<String> {
    match check_item(address, headers, Depth::Container, context).await {
        Ok(warning) => warning.map(str::to_owned),
        Err(fault) => (!fault.is_ours()).then(|| skipped_because(&fault)),
    }
}
