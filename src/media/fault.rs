//! Why media failed, where, and whose doing it was.

use std::fmt::{self, Display};
use std::io;

use rustix::io::Errno;

use crate::stream::RecordingFormat;

/// With fewer descriptors to spare than this, a failure may well have been for lack of them.
const SPARE_DESCRIPTORS: usize = 16;

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub struct Fault {
    pub cause: Cause,
    pub part: Option<Part>,
    detail: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// The media or a peer was wrong this time.
    Broken,
    /// The network or a server failed, and not the media itself.
    Outage,
    /// No retry can mend it.
    Fatal,
    /// The node lacks descriptors, memory, disk or CPU.
    Shortage,
    /// Our own code panicked or hung.
    Crash,
}

impl Cause {
    /// The cause of a failure that took all these. It is ours if any was, since that part might have worked.
    pub fn of_all<'a>(faults: impl IntoIterator<Item = &'a Fault>) -> Self {
        let causes: Vec<Self> = faults.into_iter().map(|fault| fault.cause).collect();
        let by_precedence = [Self::Shortage, Self::Crash, Self::Broken, Self::Outage];
        by_precedence.into_iter().find(|cause| causes.contains(cause)).unwrap_or(Self::Fatal)
    }
}

/// A part of a relay that can fail by itself.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Part {
    Source,
    Backup,
    SecondBackup,
    Cue(String),
    /// Of a mix, by name.
    Input(String),
    Target(String),
    Recording(RecordingFormat),
    /// A variant, by name.
    Playback(String),
}

impl Part {
    /// The main source is level 0.
    pub fn of_level(level: usize) -> Self {
        match level {
            0 => Self::Source,
            1 => Self::Backup,
            _ => Self::SecondBackup,
        }
    }
}

impl Fault {
    fn caused(cause: Cause, detail: impl Display) -> Self {
        Self { cause, part: None, detail: detail.to_string() }
    }

    pub fn new(detail: impl Display) -> Self {
        Self::caused(Cause::Broken, detail)
    }

    pub fn outage(detail: impl Display) -> Self {
        Self::caused(Cause::Outage, detail)
    }

    pub fn fatal(detail: impl Display) -> Self {
        Self::caused(Cause::Fatal, detail)
    }

    pub fn shortage(detail: impl Display) -> Self {
        Self::caused(Cause::Shortage, detail)
    }

    pub fn crash(detail: impl Display) -> Self {
        Self::caused(Cause::Crash, detail)
    }

    /// Says what was being done.
    pub fn of(self, subject: impl Display) -> Self {
        Self { detail: format!("{subject}: {}", self.detail), ..self }
    }

    /// Adds a remark at the end.
    pub fn and(self, remark: impl Display) -> Self {
        Self { detail: format!("{}; {remark}", self.detail), ..self }
    }

    pub fn at(self, part: Part) -> Self {
        Self { part: Some(part), ..self }
    }

    pub fn with_cause(self, cause: Cause) -> Self {
        Self { cause, ..self }
    }

    pub fn is_fatal(&self) -> bool {
        self.cause == Cause::Fatal
    }

    /// Whether the node is to blame, and not the task or its peers.
    pub fn is_ours(&self) -> bool {
        matches!(self.cause, Cause::Shortage | Cause::Crash)
    }

    /// Name lookups and GStreamer do not say when they found no descriptor, so this looks for itself.
    pub fn checked_for_shortage(self) -> Self {
        if self.is_ours() {
            return self;
        }
        let spare: io::Result<Vec<_>> =
            (0..SPARE_DESCRIPTORS).map(|_| std::os::unix::net::UnixDatagram::unbound()).collect();
        match spare {
            Err(error) if is_shortage(&error) => {
                self.and("the node is out of file descriptors").with_cause(Cause::Shortage)
            }
            Ok(_) | Err(_) => self,
        }
    }

    /// A fault with this text, which is ours if any of the error's causes is a shortage.
    pub fn from_error(detail: impl Display, error: &(dyn std::error::Error + 'static), otherwise: Cause) -> Self {
        let mut causes = std::iter::successors(Some(error), |error| error.source());
        let is_ours = causes.any(|error| error.downcast_ref().is_some_and(is_shortage));
        Self::caused(if is_ours { Cause::Shortage } else { otherwise }, detail)
    }
}

fn is_shortage(error: &io::Error) -> bool {
    const SHORTAGES: [Errno; 7] =
        [Errno::MFILE, Errno::NFILE, Errno::NOMEM, Errno::NOBUFS, Errno::NOSPC, Errno::DQUOT, Errno::AGAIN];
    Errno::from_io_error(error).is_some_and(|errno| SHORTAGES.contains(&errno))
}

impl Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.part {
            Some(part) => write!(f, "{part}: {}", self.detail),
            None => f.write_str(&self.detail),
        }
    }
}

impl Display for Part {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Source => f.write_str("source"),
            Self::Backup => f.write_str("the backup"),
            Self::SecondBackup => f.write_str("the second backup"),
            Self::Cue(id) => write!(f, "cue {id}"),
            Self::Input(name) => write!(f, "input {name}"),
            Self::Target(name) => write!(f, "target {name}"),
            Self::Recording(format) => write!(f, "{format} recording"),
            Self::Playback(name) => write!(f, "playback of {name}"),
        }
    }
}

macro_rules! broken {
    ($($error:ty),+) => {$(
        impl From<$error> for Fault {
            fn from(error: $error) -> Self {
                Self::new(error)
            }
        }
    )+};
}
broken!(String, &str, gst::glib::BoolError, gst::PadLinkError, gst::StateChangeError, gst::FlowError);

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        Self::from_error(&error, &error, Cause::Broken)
    }
}

impl From<crate::net::ConnectError> for Fault {
    fn from(error: crate::net::ConnectError) -> Self {
        Self::from_error(&error, &error, Cause::Broken)
    }
}

impl From<reqwest::Error> for Fault {
    fn from(error: reqwest::Error) -> Self {
        let cause = Self::from_error("", &error, Cause::Outage).cause;
        Self::caused(cause, crate::net::describe(error))
    }
}

impl From<tokio::task::JoinError> for Fault {
    fn from(_: tokio::task::JoinError) -> Self {
        Self::crash(CRASHED)
    }
}

/// The panic's own text is in the log. It may quote a secret that only the task's owner could hide.
pub const CRASHED: &str = "the service's own code crashed; its log has the details";

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_nodes_own_lack_is_ours() {
        let of = |errno: Errno| Fault::from(io::Error::from(errno)).is_ours();
        assert_eq!([Errno::MFILE, Errno::NOSPC, Errno::NOMEM].map(of), [true; 3]);
        assert_eq!([Errno::CONNREFUSED, Errno::NOENT].map(of), [false; 2]);
        assert!(!Fault::new("Too many open files (os error 24)").checked_for_shortage().is_ours());
    }
}
