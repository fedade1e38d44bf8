//! The built service between real peers on loopback. `peers`, `clips` and `rig` are the tools; the rest are topics.

#[path = "../support/mod.rs"]
mod support;

mod billing;
mod clips;
mod peers;
mod rig;

mod alarms;
mod backup;
mod codec_processes;
mod codecs;
mod containers;
mod conversions;
mod crashes;
mod cues;
mod encoders;
mod faults;
mod flv;
mod health;
mod hls;
mod hls_origins;
mod holes;
mod http;
mod ingest;
mod ingest_protocols;
mod library;
mod mixing;
mod pictures;
mod playback;
mod playback_changes;
mod playlist_changes;
mod playlist_entries;
mod playlist_flaws;
mod playlists;
mod radio;
mod recording;
mod reloads;
mod replays;
mod rtmp;
mod rtmp_moves;
mod rtsp;
mod surround;
mod timing;
mod tls;
mod tracks;
mod transcoding;
mod transport_clocks;
mod transport_stream;
mod vendors;
mod webrtc;
