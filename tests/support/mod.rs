//! Running the built binary and its peers on loopback. Everything here blocks, and stops what it started when dropped.

#![allow(dead_code, unused_imports, reason = "each test binary uses its own part")]

mod postgres;
mod process;
mod service;

pub use postgres::Postgres;
pub use process::{
    Process, ffmpeg, free_port, is_listening, is_running, nginx_rtmp, nginx_rtmp_with, signal, wait_for, wait_within,
};
pub use service::{BINARY, Reply, Service, TOKEN, decimal, send};
