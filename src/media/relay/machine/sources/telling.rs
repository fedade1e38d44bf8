//! What the rest of the relay is told of its sources.

use super::allowance::Allowance;
use super::{Kinds, Side, Sources};
use crate::media::fault::Part;
use crate::media::relay::Report;
use crate::media::relay::machine::FeedId;
use crate::stream::{ExtraAudio, Use};

impl Sources {
    pub fn is_flowing(&self) -> bool {
        self.is_flowing
    }

    pub fn kinds(&self) -> Kinds {
        self.kinds
    }

    pub fn extra_audio(&self) -> ExtraAudio {
        self.fitting.extra_audio
    }

    /// From when it is chosen, which is before its first frame.
    pub fn is_on_backup(&self) -> bool {
        matches!(self.chosen, Side::Own(1..))
    }

    /// The one that is on air, unless the main source is off it for an alarm and must be seen to recover.
    pub fn feed_to_watch(&self) -> Option<FeedId> {
        self.shunned.or(self.chosen_feed().filter(|_| self.is_flowing))
    }

    /// Names the playlist item that is on air, if one is.
    pub fn about_what_airs(&self, text: &str) -> String {
        self.airing_item.as_ref().map_or_else(|| text.to_owned(), |item| format!("{item}: {text}"))
    }

    /// Since when a live source has given none of the pictures that it should.
    pub fn no_pictures_since_ms(&self) -> Option<i64> {
        let slot = self.slot(&self.chosen)?;
        let sound_alone_since_ms = self.sound_alone_since_ms.filter(|_| !slot.source.is_clip());
        if self.is_flowing { sound_alone_since_ms } else { slot.lost_video_at_ms.or(self.own[0].lost_video_at_ms) }
    }

    pub fn report(&mut self, Report { status, in_use, .. }: &mut Report, now_ms: i64) {
        let airing = self.slot(&self.chosen).filter(|_| self.is_flowing);
        status.on_air = airing.map(|_| self.chosen.on_air());
        status.backup_level = self.airing_level().filter(|level| *level > 0).map(|level| level as u8);
        status.backup_aired_ms = self.allowance.aired_ms;
        status.position = self.own.iter().find(|slot| slot.source.playlist().is_some()).and_then(|slot| slot.position);
        status.playing = airing.and_then(|slot| slot.position);
        let cue = if let (Side::Cue(id), true) = (&self.chosen, self.is_flowing) { Some(id.as_str()) } else { None };
        status.cues = self.cues.statuses(cue);
        in_use.extend(airing.filter(|slot| slot.from_disk).map(|_| Use::LocalCopy));
        in_use.extend(airing.and_then(|slot| slot.source.mix()).map(|mix| Use::Mix(mix.size())));
        status.live_inputs.clone_from(&self.own[0].inputs.0);

        status.warnings.extend(self.own[0].warnings(now_ms));
        for (slot, level) in self.own.iter_mut().zip(0..).skip(1) {
            let fault = self.allowance.is_spent(level).then(Allowance::refusal).or(slot.fault().cloned());
            add_warnings(Part::of_level(level), fault, slot.warnings(now_ms), &mut status.warnings);
        }
        for cue in self.cues.list.iter_mut().filter(|cue| cue.is_wanted()) {
            add_warnings(
                Part::Cue(cue.turn.id.clone()),
                cue.complaint(),
                cue.slot.warnings(now_ms),
                &mut status.warnings,
            );
        }
    }
}

fn add_warnings(part: Part, fault: Option<impl std::fmt::Display>, own: Vec<String>, all: &mut Vec<String>) {
    all.extend(fault.map(|fault| format!("{part} is not ready: {fault}")));
    all.extend(own.iter().map(|text| format!("{part}: {text}")));
}
