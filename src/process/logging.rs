//! The log, which every process writes to the standard error that they share.

use std::backtrace::{Backtrace, BacktraceStatus};
use std::io::IsTerminal;

use anyhow::Context;
use tracing::Level;
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::prelude::*;

use crate::config::{Config, LogFormat};

pub fn start(config: &Config) -> anyhow::Result<()> {
    // Libraries stay at warnings whatever the level, since their debug output holds URLs and statements.
    let level: Level = config.log_level.parse().ok().context("log_level must be error, warn, info, debug or trace")?;
    let exceptions = [("sqlx", Level::ERROR), ("srt_protocol", Level::ERROR), ("relaymeter", level)];
    // Any peer can make these warn, once for each datagram.
    let of_webrtc = ["str0m", "is::", "dimpl", "sctp_proto"].map(|target| (target, LevelFilter::OFF));
    let wanted = Targets::new().with_default(Level::WARN).with_targets(exceptions).with_targets(of_webrtc);
    let lines =
        tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false).log_internal_errors(false);
    let logger = tracing_subscriber::registry().with(wanted);
    match config.log_format {
        LogFormat::Text => logger.with(lines.with_ansi(std::io::stderr().is_terminal())).init(),
        LogFormat::Json => logger.with(lines.json().flatten_event(true).with_span_list(true)).init(),
    }
    // Through the log, a panic gets the fields of its duty, request or task, and JSON output stays JSON.
    std::panic::set_hook(Box::new(|panic| {
        let backtrace = Backtrace::capture();
        let backtrace = (backtrace.status() == BacktraceStatus::Captured).then(|| backtrace.to_string());
        let place = panic.location().map(ToString::to_string);
        tracing::error!(cause = panic.payload_as_str(), place, backtrace, "panicked");
    }));
    Ok(())
}
