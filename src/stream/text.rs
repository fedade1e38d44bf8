//! Words laid over a rendition's pictures.

use chrono_tz::Tz;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::input::{Checked, check_text, in_range, require};
use crate::time::Timestamp;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = TextOverlay)]
pub struct Text {
    /// `{title}` stands for the title of what is on air, `{clock}` for the time and `{date}` for the day.
    pub text: String,
    /// Of its middle. It is moved in as far as it must to stay in the picture.
    #[serde(default)]
    pub x_percent: f64,
    #[serde(default)]
    pub y_percent: f64,
    /// The letters' size, in percent of the picture's height.
    #[serde(default = "usual_size")]
    pub size_percent: f64,
    /// Of the clock and the date; UTC unless set.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>, example = "Europe/Berlin")]
    pub timezone: Option<Tz>,
}

fn usual_size() -> f64 {
    5.0
}

impl Text {
    /// The title goes in last, so that braces in it stay as they are.
    pub(crate) fn at(&self, time: impl Into<Timestamp>, title: &str) -> String {
        let local = time.into().utc().with_timezone(&self.timezone.unwrap_or(Tz::UTC));
        let (clock, date) = (local.format("%H:%M:%S").to_string(), local.date_naive().to_string());
        self.text.replace("{clock}", &clock).replace("{date}", &date).replace("{title}", title)
    }

    pub(super) fn check(&self) -> Checked {
        check_text("text", &self.text, 200)?;
        require(!self.text.trim().is_empty(), "text", "is required")?;
        in_range("x_percent", self.x_percent, 0.0..=100.0)?;
        in_range("y_percent", self.y_percent, 0.0..=100.0)?;
        in_range("size_percent", self.size_percent, 1.0..=25.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_clock_is_local_and_a_title_is_taken_as_it_is() {
        let text = serde_json::json!({"text": "{title}, {date} {clock}", "timezone": "Asia/Tokyo"});
        let (text, time): (Text, Timestamp) =
            (serde_json::from_value(text).unwrap(), "2027-01-06T20:00:05Z".parse().unwrap());
        assert_eq!(text.at(time, "{clock}"), "{clock}, 2027-01-07 05:00:05");
    }
}
