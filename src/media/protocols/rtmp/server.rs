//! Receiving a stream from an encoder.

use std::time::Duration;

use super::connection::{Connection, Incoming, USER_CONTROL, WINDOW_SIZE};
use crate::media::fault::Fault;
use crate::media::formats::amf::Amf;
use crate::media::formats::flv::Tag;
use crate::net::Socket;
use crate::secret::Secret;

const PEER_BANDWIDTH: u8 = 6;
const WINDOW_BYTES: u32 = 2_500_000;
const STREAM: u32 = 1;
const GOODBYES: [&str; 3] = ["FCUnpublish", "deleteStream", "closeStream"];

pub enum Received {
    Tag(Tag),
    /// The encoder has ended its show on purpose.
    Goodbye,
}

/// An encoder that has asked to publish.
pub struct Publisher {
    connection: Connection,
    pub app: String,
    pub key: Secret,
}

impl Publisher {
    pub async fn greet(socket: Box<dyn Socket>) -> Result<Self, Fault> {
        Self::await_publish(Connection::as_server(socket).await?).await
    }

    /// Ends this process's part in the connection, which stays open if there is a copy of its socket.
    pub async fn into_transcript(self) -> Result<Vec<u8>, Fault> {
        self.connection.into_transcript().await
    }

    /// Takes over an encoder that another process has greeted.
    pub async fn resume(socket: Box<dyn Socket>, transcript: &[u8]) -> Result<Self, Fault> {
        let mut publisher = Self::await_publish(Connection::replaying(socket, transcript).await?).await?;
        publisher.connection.end_replay();
        Ok(publisher)
    }

    async fn await_publish(mut connection: Connection) -> Result<Self, Fault> {
        let mut app = String::new();
        loop {
            let Incoming::Command(command) = connection.receive().await? else { continue };
            match command.name() {
                "connect" => {
                    app = command.object().field("app").text().trim_matches('/').to_owned();
                    connection.control(WINDOW_SIZE, &WINDOW_BYTES.to_be_bytes());
                    connection.control(PEER_BANDWIDTH, &[&WINDOW_BYTES.to_be_bytes()[..], &[2]].concat());
                    let server = Amf::object([("fmsVer", "FMS/3,0,1,123".into()), ("capabilities", Amf::Number(31.0))]);
                    let outcome = status("status", "NetConnection.Connect.Success", "connected");
                    connection.command(0, "_result", command.transaction(), &[server, outcome]);
                }
                "createStream" => {
                    connection.command(0, "_result", command.transaction(), &[Amf::Null, Amf::Number(STREAM.into())])
                }
                "publish" => return Ok(Self { connection, app, key: Secret::new(command.argument().text()) }),
                "play" => return Err("this server only takes streams in".into()),
                _ => {}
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
                Incoming::Command(_) | Incoming::StreamEnd => {}
            }
        }
    }
}

fn status(level: &str, code: &str, description: &str) -> Amf {
    Amf::object([("level", level.into()), ("code", code.into()), ("description", description.into())])
}
