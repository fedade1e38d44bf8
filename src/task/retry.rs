//! How often a task tries again.

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use utoipa::ToSchema;

use crate::input::{Checked, in_range};
use crate::stream::{count_or_word, count_or_word_schema};
use crate::time::SECOND_MS;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Retry {
    /// 0 to 1000, or `"until_end"`.
    #[schema(schema_with = attempts_schema)]
    pub attempts: Attempts,
    #[schema(minimum = 1, maximum = 3600)]
    pub interval_seconds: u32,
    /// What had been live is also tried 1, 2, 4, 8… seconds after it fails, within the first interval. These tries
    /// spend no attempt. Unless set, as the plan says, or off.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub eager: Option<bool>,
    /// Once the attempts are used up, go on trying at the interval, free of charge. Unless set, as the plan says, or off.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub keep_trying: Option<bool>,
}

impl Default for Retry {
    fn default() -> Self {
        Self { attempts: Attempts::Limited(3), interval_seconds: 60, eager: None, keep_trying: None }
    }
}

impl Retry {
    /// The policy of a task that asks for `own`, under a plan that has this one.
    pub(crate) fn overridden_by(self, own: Option<Self>) -> Self {
        let Some(own) = own else { return self };
        Self { eager: own.eager.or(self.eager), keep_trying: own.keep_trying.or(self.keep_trying), ..own }
    }

    pub(crate) fn is_eager(self) -> bool {
        self.eager == Some(true)
    }

    pub(crate) fn keeps_trying(self) -> bool {
        self.keep_trying == Some(true)
    }

    /// Whether an outage may be billed for longer than under the other policy.
    pub(crate) fn outlasts(self, other: Self) -> bool {
        let window_ms =
            |retry: Self| retry.attempts_left(0).map_or(i64::MAX, |count| i64::from(count) * retry.interval_ms());
        window_ms(self) > window_ms(other)
    }

    pub fn interval_ms(self) -> i64 {
        i64::from(self.interval_seconds) * SECOND_MS
    }

    /// `None` when there is no limit.
    pub fn attempts_left(self, spent: u32) -> Option<u32> {
        match self.attempts {
            Attempts::Limited(attempts) => Some(attempts.saturating_sub(spent)),
            Attempts::UntilEnd => None,
        }
    }

    pub fn check(self) -> Checked {
        in_range("attempts", self.attempts_left(0).unwrap_or(0), 0..=1000)?;
        in_range("interval_seconds", self.interval_seconds, 1..=3600)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Attempts {
    Limited(u32),
    UntilEnd,
}

impl Serialize for Attempts {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Limited(count) => serializer.serialize_u32(*count),
            Self::UntilEnd => serializer.serialize_str("until_end"),
        }
    }
}

impl<'de> Deserialize<'de> for Attempts {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(count_or_word(deserializer, "until_end")?.map_or(Self::UntilEnd, Self::Limited))
    }
}

fn attempts_schema() -> utoipa::openapi::Schema {
    count_or_word_schema("until_end")
}
