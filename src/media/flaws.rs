//! What is wrong with the items and pictures that a task names, as far as a quick look shows.

use std::time::Duration;

use futures_util::StreamExt;
use tokio::time::Instant;

use super::context::Context;
use super::fault::Part;
use super::feed::{Depth, Item, check_item, skipped_because};
use super::source::Image;
use crate::stream::{Address, Headers, Job, Source};

/// Someone is waiting for the reply. What has not answered by then is left to the task's start.
const PATIENCE: Duration = Duration::from_secs(3);
const AT_ONCE: usize = 8;

/// A file that a job names.
#[derive(Clone)]
pub struct Needed {
    /// In the task's spec.
    pub field: String,
    pub address: Address,
    /// What each warning about it starts with.
    pub subject: String,
    pub role: Role,
}

#[derive(Clone, PartialEq)]
pub enum Role {
    Item { headers: Headers, is_of_main: bool },
    Picture,
}

pub struct Flaw {
    pub needed: Needed,
    pub text: String,
    /// Whether it plays all the same.
    pub is_slight: bool,
}

impl Flaw {
    pub fn warning(&self) -> String {
        format!("{}: {}", self.needed.subject, self.text)
    }
}

/// `cues` are each cue's id and source.
pub fn needed_by<'a>(job: &'a Job, cues: impl Iterator<Item = (&'a str, &'a Source)>) -> Vec<Needed> {
    let mut all = Vec::new();
    let own = job
        .source
        .levels()
        .zip(0..)
        .map(|(source, level)| (source, format!("source{}", ".backup".repeat(level)), Part::of_level(level)));
    let cues = cues.zip(0..).map(|((id, source), at)| (source, format!("cues[{at}].source"), Part::Cue(id.to_owned())));
    let inputs = job.source.mix().into_iter().flat_map(|mix| &mix.inputs).zip(job.source.named_inputs());
    let inputs =
        inputs.map(|(input, (field, source))| (source, format!("source.{field}"), Part::Input(input.name.clone())));
    for (source, field, part) in own.chain(cues).chain(inputs) {
        let owner = if part == Part::Source { String::new() } else { format!("{part}: ") };
        all.extend(source.picture().map(|cover| picture(format!("{field}.picture"), cover, format!("{owner}picture"))));
        match source {
            Source::Playlist(list) => all.extend(list.items.iter().enumerate().map(|(index, address)| Needed {
                field: format!("{field}.items[{index}]"),
                address: address.clone(),
                subject: format!("{owner}{}", Item { index, address: address.clone() }),
                role: Role::Item { headers: list.headers.clone(), is_of_main: owner.is_empty() },
            })),
            Source::Image(image) => all.push(picture(format!("{field}.url"), &image.url, format!("{owner}picture"))),
            Source::Mix(mix) => all.extend(
                mix.background_image
                    .iter()
                    .map(|image| picture(format!("{field}.background_image"), image, "background".to_owned())),
            ),
            Source::Live(_) | Source::Ingest(_) => {}
        }
    }
    for (at, target) in job.targets.iter().enumerate().filter(|(_, target)| target.enabled) {
        for (number, mark) in target.transcode.iter().flat_map(|transcode| &transcode.watermarks).enumerate() {
            let field = format!("targets[{at}].transcode.watermarks[{number}].image");
            all.push(picture(field, &mark.image, format!("{}: watermark", Part::Target(target.name.clone()))));
        }
    }
    all
}

fn picture(field: String, address: &Address, what: String) -> Needed {
    Needed { field, address: address.clone(), subject: format!("{what} ({address})"), role: Role::Picture }
}

/// In the order given. Files come first, so that slow servers do not use up their time.
pub async fn find(needed: Vec<Needed>, context: &Context) -> Vec<Flaw> {
    let (deadline, mut numbered) = (Instant::now() + PATIENCE, Vec::from_iter(needed.into_iter().enumerate()));
    numbered.sort_by_key(|(_, needed)| (needed.address.is_url(), needed.role != Role::Picture));
    let looks =
        futures_util::stream::iter(numbered).map(async |(at, needed)| Some((at, look_at(needed, context).await?)));
    let in_time = looks.buffer_unordered(AT_ONCE).take_until(tokio::time::sleep_until(deadline));
    let mut flaws: Vec<_> = in_time.collect::<Vec<_>>().await.into_iter().flatten().collect();
    flaws.sort_by_key(|(at, _)| *at);
    flaws.into_iter().map(|(_, flaw)| flaw).collect()
}

async fn look_at(needed: Needed, context: &Context) -> Option<Flaw> {
    let outcome = match &needed.role {
        Role::Item { headers, .. } => check_item(&needed.address, headers, Depth::Presence, context).await,
        Role::Picture => Image::load(&needed.address, context).await.map(|_| None),
    };
    let (text, is_slight) = match outcome {
        Ok(warning) => (warning?.to_owned(), true),
        Err(fault) if fault.is_ours() => return None,
        Err(fault) if needed.role == Role::Picture => (format!("{fault}; upload it, or correct its name"), false),
        Err(fault) => (skipped_because(&fault), false),
    };
    Some(Flaw { needed, text, is_slight })
}
