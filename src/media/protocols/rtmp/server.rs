//! Receiving a stream from an encoder.

use std::time::Duration;

use super::connection::{Command, Connection, Incoming, USER_CONTROL, WINDOW_SIZE};
use crate::media::fault::Fault;
use crate::media::formats::amf::Amf;
use crate::media::formats::flv::Tag;
use crate::net::Socket;
use crate::secret::Secret;

const PEER_BANDWIDTH: u8 = 6;
const WINDOW_BYTES: u32 = 2_500_000;
const STREAM: u32 = 1;
const GOODBYES: [&str; 3] = ["FCUnpublish", "deleteStream", "closeStream"];
/// Comes before a transcript whose key was taken without its options. No encoder's first byte is this.
const BARE_KEY_MARK: u8 = 0;

pub enum Received {
    Tag(Tag),
    /// The encoder has ended its show on purpose.
    Goodbye,
}

/// An encoder that has asked to publish.
pub struct Publisher {
    connection: Connection,
    /// Without its instance and its options.
    pub app: String,
    pub key: Secret,
    has_bare_key: bool,
}

impl Publisher {
    pub async fn greet(socket: Box<dyn Socket>) -> Result<Self, Fault> {
        Self::await_publish(Connection::as_server(socket).await?).await
    }

    /// Ends this process's part in the connection, which stays open if there is a copy of its socket.
    pub async fn into_transcript(self) -> Result<Vec<u8>, Fault> {
        let mark = self.has_bare_key.then_some(BARE_KEY_MARK);
        Ok(mark.into_iter().chain(self.connection.into_transcript().await?).collect())
    }

    /// Takes over an encoder that another process has greeted.
    pub async fn resume(socket: Box<dyn Socket>, transcript: &[u8]) -> Result<Self, Fault> {
        let unmarked = transcript.strip_prefix(&[BARE_KEY_MARK]);
        let connection = Connection::replaying(socket, unmarked.unwrap_or(transcript)).await?;
        let mut publisher = Self::await_publish(connection).await?;
        publisher.connection.end_replay();
        if unmarked.is_some() {
            publisher.drop_key_options();
        }
        Ok(publisher)
    }

    /// Takes the key to end at its last `?`, after which some encoders add options. Says whether it had one.
    pub fn drop_key_options(&mut self) -> bool {
        let Some((bare, _)) = self.key.expose().rsplit_once('?') else { return false };
        (self.key, self.has_bare_key) = (Secret::new(bare), true);
        true
    }

    async fn await_publish(mut connection: Connection) -> Result<Self, Fault> {
        let mut app = String::new();
        loop {
            let Incoming::Command(command) = connection.receive().await? else { continue };
            match command.name() {
                "connect" => {
                    let path = command.object().field("app").text().split('?').next().unwrap_or_default();
                    app = path.trim_matches('/').trim_end_matches("/_definst_").to_owned();
                    connection.control(WINDOW_SIZE, &WINDOW_BYTES.to_be_bytes());
                    connection.control(PEER_BANDWIDTH, &[&WINDOW_BYTES.to_be_bytes()[..], &[2]].concat());
                    let server = Amf::object([("fmsVer", "FMS/3,0,1,123".into()), ("capabilities", Amf::Number(31.0))]);
                    let outcome = status("status", "NetConnection.Connect.Success", "connected");
                    connection.command(0, "_result", command.transaction(), &[server, outcome]);
                }
                "createStream" => {
                    connection.command(0, "_result", command.transaction(), &[Amf::Null, Amf::Number(STREAM.into())])
                }
                "publish" => {
                    // Encoders differ in which side of their URL's split the instance falls on.
                    let key = Secret::new(command.argument().text().trim_start_matches("_definst_/"));
                    return Ok(Self { connection, app, key, has_bare_key: false });
                }
                "play" => return Err("this server only takes streams in".into()),
                _ => acknowledge(&mut connection, &command),
            }
        }
    }

    pub fn accept(&mut self) {
        self.connection.expect_media();
        self.connection.control(USER_CONTROL, &[&[0, 0], &STREAM.to_be_bytes()[..]].concat());
        self.connection.command(
            STREAM,
            "onStatus",
            0.0,
            &[Amf::Null, status("status", "NetStream.Publish.Start", "publishing")],
        );
    }

    pub async fn refuse(mut self, why: &str) {
        self.connection.command(
            STREAM,
            "onStatus",
            0.0,
            &[Amf::Null, status("error", "NetStream.Publish.BadName", why)],
        );
        self.connection.close(Duration::from_secs(1)).await;
    }

    /// Safe to cancel.
    pub async fn receive(&mut self) -> Result<Received, Fault> {
        loop {
            match self.connection.receive().await? {
                Incoming::Media(tag) => return Ok(Received::Tag(tag)),
                Incoming::Command(command) if GOODBYES.contains(&command.name()) => return Ok(Received::Goodbye),
                Incoming::Command(command) => acknowledge(&mut self.connection, &command),
                Incoming::StreamEnd => {}
            }
        }
    }
}

/// Hardware encoders wait for an answer to calls such as `releaseStream` and `_checkbw`, though it says nothing.
fn acknowledge(connection: &mut Connection, command: &Command) {
    if command.name() == "FCPublish" {
        connection.command(0, "onFCPublish", 0.0, &[Amf::Null, status("status", "NetStream.Publish.Start", "ready")]);
    }
    if command.transaction() != 0.0 && !["_result", "_error"].contains(&command.name()) {
        connection.command(0, "_result", command.transaction(), &[Amf::Null, Amf::Null]);
    }
}

fn status(level: &str, code: &str, description: &str) -> Amf {
    Amf::object([("level", level.into()), ("code", code.into()), ("description", description.into())])
}
