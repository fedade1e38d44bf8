//! Which feed is watched for alarms, and which are raised.

use super::types::{Effect, FeedId, Step, WatchId};
use crate::media::alarms::Verdict;
use crate::stream::Alarms;
use crate::stream::status::MediaStatus;

#[derive(Default)]
pub struct Watch {
    watched: Option<(WatchId, FeedId, Alarms)>,
    verdict: Verdict,
}

impl Watch {
    /// A watch over another feed, or with other settings, starts with nothing raised.
    pub fn follow(&mut self, wanted: Option<(FeedId, Alarms)>, step: &mut Step) {
        if self.watched.map(|(_, feed, alarms)| (feed, alarms)) != wanted {
            let watched = wanted.map(|(feed, alarms)| (WatchId(step.new_id()), feed, alarms));
            *self = Self { watched, verdict: Verdict::default() };
            step.ask(Effect::Watch(watched));
        }
    }

    pub fn hear(&mut self, id: WatchId, verdict: Verdict) {
        if self.watched.is_some_and(|(known, ..)| known == id) {
            self.verdict = verdict;
        }
    }

    /// The feed that is to give way to a backup.
    pub fn shunned(&self) -> Option<FeedId> {
        self.watched
            .filter(|(.., alarms)| alarms.use_backup && !self.verdict.raised.is_empty())
            .map(|(_, feed, _)| feed)
    }

    pub fn report(&self, status: &mut MediaStatus) {
        status.raised_alarms.clone_from(&self.verdict.raised);
        let faults = ["pictures", "sound"].into_iter().zip(&self.verdict.faults);
        status.warnings.extend(
            faults.filter_map(|(what, fault)| Some(format!("alarms cannot judge the {what}: {}", fault.as_ref()?))),
        );
    }
}
