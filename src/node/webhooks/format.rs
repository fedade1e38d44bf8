//! The forms in which an event reaches its receiver.

use lettre::message::header::ContentType;
use lettre::{AsyncSmtpTransport, AsyncTransport, Message, Tokio1Executor};
use serde_json::json;

use super::ANSWER_DEADLINE;
use super::sentence::sentence;
use crate::config::Config;
use crate::input::{Checked, Invalid, named_enum, require};
use crate::secret::{MASK, Scrubber};
use crate::store::events::Event;
use crate::task::{Address, Scheme};

/// Discord refuses a message of over 2,000 characters, and escaping may double one.
const MESSAGE_CHARS: usize = 1000;
const SUBJECT_CHARS: usize = 120;

named_enum! {
    #[derive(Default)]
    #[schema(as = WebhookFormat)]
    pub enum Format {
        #[default]
        Json = "json",
        Slack = "slack",
        Discord = "discord",
        Email = "email",
    }
}

impl Format {
    pub fn check(self, url: &Address, config: &Config) -> Checked {
        if self != Self::Email {
            return url.check_url("url", Scheme::WEB).map(drop);
        }
        require(config.smtp_url.is_some(), "format", "email needs the settings smtp_url and smtp_from")?;
        recipient(url).map(drop).map_err(|problem| Invalid::new("url", problem))
    }

    /// The last part of a chat's address is its secret.
    pub fn shown(self, url: &Address) -> String {
        let url = url.to_string();
        let (address, _) = url.split_once('?').unwrap_or((&url, ""));
        match (self, address.trim_end_matches('/').rsplit_once('/')) {
            (Self::Slack | Self::Discord, Some((start, _))) => format!("{start}/{MASK}"),
            _ => url,
        }
    }

    /// Users' text must neither format a chat's message nor mention anyone.
    pub(super) fn body(self, event: &Event) -> String {
        let text = || sentence(event).chars().take(MESSAGE_CHARS).collect::<String>();
        match self {
            Self::Json | Self::Email => json!(event),
            Self::Slack => {
                json!({"text": text().replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;"), "mrkdwn": false})
            }
            Self::Discord => {
                let escaped = |c: char| r"\*_~|`[]<>#".contains(c).then_some('\\').into_iter().chain([c]);
                json!({"content": text().chars().flat_map(escaped).collect::<String>(), "allowed_mentions": {"parse": []}})
            }
        }
        .to_string()
    }
}

fn recipient(url: &Address) -> Result<lettre::Address, &'static str> {
    let address = url.expose().strip_prefix("mailto:").and_then(|address| address.parse().ok());
    address.ok_or("must be one address, as in mailto:ops@example.com")
}

pub(super) async fn send_email(config: &Config, to: &Address, event: &Event) -> Result<(), String> {
    let (server, from) = config.smtp_url.as_ref().zip(config.smtp_from.as_ref()).ok_or("smtp_url is not set")?;
    let text = sentence(event);
    let send = async {
        let subject = text.chars().take(SUBJECT_CHARS).collect::<String>();
        let message = Message::builder()
            .from(from.parse()?)
            .to(recipient(to).map_err(anyhow::Error::msg)?.into())
            .subject(subject);
        let message =
            message.header(ContentType::TEXT_PLAIN).body(format!("{text}\n\n{}, {}\n", event.kind, event.timestamp))?;
        let transport = AsyncSmtpTransport::<Tokio1Executor>::from_url(server.expose())?.build::<Tokio1Executor>();
        anyhow::Ok(tokio::time::timeout(ANSWER_DEADLINE, transport.send(message)).await??)
    };
    send.await.map(drop).map_err(|cause| Scrubber::new([server.expose()]).scrub(&format!("the mail server: {cause}")))
}
