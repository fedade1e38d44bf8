//! A source that borrows a task's targets for a while.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Repeat, Source};
use crate::input::{Checked, check_id, check_text, require};
use crate::stream::CueTurn;
use crate::stream::status::MediaStatus;
use crate::time::{MINUTE_MS, Span, Timestamp};

/// A cue's source is opened this long before its turn, so that it has a keyframe to cut to.
const LEAD_MS: i64 = 10_000;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Cue {
    /// Unique in its task; `cue-1`, `cue-2` and so on unless given.
    #[serde(default)]
    pub id: String,
    /// For people, and the title of a cue that is no playlist.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    pub source: Source,
    /// Absent means now.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub start_at: Option<Timestamp>,
    /// Absent means until its playlist finishes, or until it is deleted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub end_at: Option<Timestamp>,
    /// With this, `start_at` and `end_at` bound its turns.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub repeat: Option<Repeat>,
}

impl Cue {
    /// The turn that is under way, or else the next.
    pub(crate) fn turn(&self, now: Timestamp) -> Option<Span> {
        let mut turn = Span::new(self.start_at.unwrap_or(Timestamp::EPOCH), self.end_at.unwrap_or(Timestamp::LATEST));
        if let Some(repeat) = &self.repeat {
            let length_ms = i64::from(repeat.duration_minutes) * MINUTE_MS;
            let start = repeat.run_after((now - length_ms).max(turn.start - 1)).filter(|start| *start < turn.end)?;
            turn = Span::new(start, turn.end.min(start + length_ms));
        }
        Some(turn).filter(|turn| turn.end > now)
    }

    /// As [`Cue::turn`], but past one whose playlist has finished.
    pub(crate) fn open_turn(&self, status: &MediaStatus, now: Timestamp) -> Option<Span> {
        let turn = self.turn(now)?;
        let is_finished = status.cues.get(&self.id).is_some_and(|cue| cue.is_finished && cue.turn == turn.start);
        if is_finished { self.turn(turn.end) } else { Some(turn) }
    }

    pub(crate) fn check(&self) -> Checked {
        check_id("id", &self.id)?;
        check_text("name", self.name.as_deref().unwrap_or_default(), 200)?;
        self.source.check().map_err(|invalid| invalid.within("source"))?;
        require(self.source.backup().is_none(), "source.backup", "the task's own source is a cue's backup")?;
        require(self.end_at.is_none_or(|end| Some(end) > self.start_at), "end_at", "must be after start_at")?;
        self.repeat.as_ref().map_or(Ok(()), |repeat| repeat.check().map_err(|invalid| invalid.within("repeat")))
    }
}

/// The turns that media must know of now, with the one that wins first, and when that next changes.
pub fn turns_at(cues: &[Cue], now: Timestamp) -> (Vec<CueTurn>, Option<Timestamp>) {
    let (mut turns, mut changes) = (Vec::new(), Vec::new());
    for cue in cues.iter().rev() {
        let Some(Span { start, end }) = cue.turn(now) else { continue };
        changes.extend([start - LEAD_MS, start, end]);
        if start - LEAD_MS <= now {
            let Cue { id, name, source, .. } = cue.clone();
            turns.push(CueTurn { id, name, start, source, is_due: start <= now });
        }
    }
    turns.sort_by_key(|turn| std::cmp::Reverse(turn.start));
    (turns, changes.into_iter().filter(|at| *at > now).min())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn turns_are_readied_and_come_round_and_the_later_start_wins() {
        let (source, at) = (json!({"kind": "image", "url": "a.png"}), |time| format!("2027-01-06T{time}Z"));
        let repeat = json!({"cron": "0 * * * *", "timezone": "UTC", "duration_minutes": 10});
        let cues: Vec<Cue> = serde_json::from_value(json!([
            {"id": "news", "source": source, "repeat": repeat, "start_at": at("10:00:00"), "end_at": at("11:05:00")},
            {"id": "show", "source": source, "start_at": at("10:05:00"), "end_at": at("11:30:00")},
        ]))
        .unwrap();
        let (mut now, mut story) = (at("08:00:00").parse().ok(), Vec::new());
        while let Some(time) = now {
            let (turns, next) = turns_at(&cues, time);
            let names = turns.iter().map(|turn| format!(" {}{}", turn.id, if turn.is_due { "" } else { "?" }));
            story.push(format!("{}{}", time.utc().time(), names.collect::<String>()));
            now = next;
        }
        let expected = [
            "08:00:00",
            "09:59:50 news?",
            "10:00:00 news",
            "10:04:50 show? news",
            "10:05:00 show news",
            "10:10:00 show",
            "10:59:50 news? show",
            "11:00:00 news show",
            "11:05:00 show",
            "11:30:00",
        ];
        assert_eq!(story, expected);
    }
}
