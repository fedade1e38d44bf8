//! MPEG-TS over SRT, HTTP, UDP and RTP.

use std::collections::HashSet;
use std::io::Write;
use std::net::{SocketAddr, UdpSocket};
use std::process::Command;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rustix::process::Signal;
use serde_json::json;

use crate::clips::{H265, assert_in_sync, assert_run_of, pictures};
use crate::peers::{MediaMtx, Web};
use crate::rig::{Rig, assert_captured, broadcast, capture, live, looped, playlist, with};
use crate::support::{Process, free_port, wait_for};

const PASSPHRASE: &str = "a-long-passphrase";

fn listener(port: u16) -> String {
    format!("srt://127.0.0.1:{port}?mode=listener&passphrase={PASSPHRASE}")
}

/// srt-live-transmit, saving what a caller sends.
fn srt_receiver(port: u16, file: &std::path::Path) -> Process {
    let mut command = Command::new("srt-live-transmit");
    command.args([
        "-q",
        "-loglevel:fatal",
        "-autoreconnect:no",
        &format!("{}&adapter=127.0.0.1", listener(port)),
        "file://con",
    ]);
    let receiver = Process::spawn(command.stdout(std::fs::File::create(file).unwrap()));
    let bound = format!("0100007F:{port:04X}");
    wait_for("SRT to listen", || std::fs::read_to_string("/proc/net/udp").unwrap().contains(&bound).then_some(()));
    receiver
}

#[test]
fn an_srt_source_is_read_with_its_passphrase() {
    let rig = Rig::start();
    let runs = [("h264", ""), ("h265", H265)].map(|(name, options)| {
        let (clip, port) = (rig.clip(&format!("{name}.ts"), 12.0, options), free_port());
        let origin = broadcast(&clip, &format!("-f mpegts {}", listener(port)));
        let task = rig.relay(with(live(format!("srt://127.0.0.1:{port}")), json!({"passphrase": PASSPHRASE})), name);
        (name, clip, task, origin)
    });
    for (name, clip, task, mut origin) in runs {
        rig.assert_relays(&clip, name);
        origin.kill();
        rig.act(&task, "stop");
    }
}

#[derive(Clone, Copy)]
enum Loss {
    None,
    Some,
    /// Some packets never come, as on a link that is too long to ask for them again.
    Final,
}

impl Loss {
    /// `count` counts the listener's datagrams. The first answer is lost, but not the last of the handshake, which these
    /// listeners never repeat.
    fn takes(self, datagram: &[u8], count: usize) -> bool {
        let [number, message] = [0, 1].map(|at| u32::from_be_bytes(datagram.as_chunks().0[at]));
        // Neither a control packet nor parity.
        let is_media = number >> 31 == 0 && message << 6 != 0;
        match self {
            Self::None => false,
            Self::Some => count % 17 == 1,
            // A staircase of columns leaves the first packets out.
            Self::Final => is_media && count > 40 && number % 13 == 0,
        }
    }
}

/// Passes datagrams between a caller and the listener, and may lose some of the listener's. It ends once they are quiet.
/// Returns its port, and where calls have come from.
fn way_to(listener: u16, loss: Loss) -> (u16, Arc<Mutex<HashSet<SocketAddr>>>) {
    let (socket, listener) = (UdpSocket::bind("127.0.0.1:0").unwrap(), SocketAddr::from(([127, 0, 0, 1], listener)));
    let (port, mut caller, mut datagram, mut count) = (socket.local_addr().unwrap().port(), None, [0; 1500], 0);
    socket.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    let callers = Arc::<Mutex<HashSet<_>>>::default();
    let seen = callers.clone();
    std::thread::spawn(move || {
        while let Ok((size, from)) = socket.recv_from(&mut datagram) {
            count += usize::from(from == listener);
            if from != listener {
                caller = Some(from);
                seen.lock().unwrap().insert(from);
                let _ = socket.send_to(&datagram[..size], listener);
            } else if let Some(caller) = caller.filter(|_| !loss.takes(&datagram[..size], count)) {
                let _ = socket.send_to(&datagram[..size], caller);
            }
        }
    });
    (port, callers)
}

#[test]
fn an_srt_source_is_read_through_loss_changes_of_key_and_a_packet_filter() {
    let rig = Rig::start();
    let clip = rig.clip("a.ts", 12.0, "");
    let cases = [
        ("loss", "", Loss::Some, 1),
        ("keys", "&kmrefreshrate=100&kmpreannounce=30", Loss::None, 1),
        ("wide", "&packetfilter=fec,cols:70,rows:70", Loss::Some, 1),
        ("rows", "&packetfilter=fec,cols:5&kmrefreshrate=100&kmpreannounce=30", Loss::Final, 1),
        ("columns", "&packetfilter=fec,cols:3,rows:-3,layout:staircase", Loss::Final, 1),
        // Only libsrt's call is new enough.
        ("newer", "&minversion=0x010500", Loss::None, 2),
    ];
    let runs = cases.map(|(name, options, loss, calls)| {
        let ([port, input], mut command) = ([free_port(), free_port()], Command::new("srt-live-transmit"));
        let output = format!("{}&adapter=127.0.0.1{options}", listener(port));
        let server =
            Process::spawn(command.args(["-q", "-loglevel:fatal", &format!("udp://127.0.0.1:{input}"), &output]));
        let origin = broadcast(&clip, &format!("-f mpegts udp://127.0.0.1:{input}?pkt_size=1316"));
        let (port, callers) = way_to(port, loss);
        rig.relay(live(format!("srt://127.0.0.1:{port}?passphrase={PASSPHRASE}&pbkeylen=32&latency=1000")), name);
        (name, calls, callers, server, origin)
    });
    for (name, calls, callers, ..) in &runs {
        rig.assert_relays(&clip, name);
        assert_eq!(callers.lock().unwrap().len(), *calls, "{name}");
    }
}

#[test]
fn mediamtx_takes_the_first_srt_call_and_is_read_through_loss() {
    let rig = Rig::start();
    let Some(server) = MediaMtx::start(rig.dir.path()) else { return };
    let clip = rig.clip("a.mp4", 4.0, "");
    rig.relay_to(looped("a.mp4"), json!([{"url": format!("{}/live/show", server.rtmp)}]));
    server.await_publisher("live/show");
    let (port, callers) = way_to(server.srt.rsplit(':').next().unwrap().parse().unwrap(), Loss::Some);
    rig.relay(live(format!("srt://127.0.0.1:{port}?streamid=read:live/show&latency=1000")), "out");
    rig.assert_relays(&clip, "out");
    assert_eq!(callers.lock().unwrap().len(), 1);
}

#[test]
fn an_srt_target_gets_the_frames_and_its_bytes_are_counted() {
    let rig = Rig::start();
    let runs = [("h264", ""), ("h265", H265)].map(|(name, options)| {
        let (clip, got, port) = (rig.clip(&format!("{name}.mp4"), 4.0, options), rig.path(name), free_port());
        let receiver = srt_receiver(port, &got);
        let target = json!({"url": format!("srt://127.0.0.1:{port}"), "passphrase": PASSPHRASE});
        (clip, got, rig.relay_to(playlist(json!([format!("{name}.mp4")])), json!([target])), receiver)
    });
    for (clip, got, task, _receiver) in runs {
        let sent = rig.reach(&task, "ended")["targets"][0]["bytes_sent"].as_f64().unwrap();
        let received = || std::fs::metadata(&got).unwrap().len() as f64;
        wait_for("the bytes that were sent", || (received() >= sent).then_some(()));
        assert!(sent / received() > 0.99, "{sent} sent, {} received", received());
        assert_run_of(&pictures(&clip), &pictures(&got), 100);
        assert_in_sync(&got);
    }
}

#[test]
fn srt_failures_are_named_and_never_count_as_delivery() {
    let (rig, port) = (Rig::start(), free_port());
    rig.clip("a.mp4", 2.0, "");
    let _refusing = srt_receiver(port, &rig.path("got.ts"));
    let url = format!("srt://127.0.0.1:{port}?passphrase=not-the-right-one");
    for reason in [rig.failure(looped("a.mp4"), json!({"url": url})), rig.failure(live(&url), rig.sink.target("no"))] {
        assert!(reason.contains("passphrase"), "{reason}");
    }
    assert!(rig.failure(looped("a.mp4"), json!({"url": format!("srt://127.0.0.1:{}", free_port())})).contains("SRT"));
    assert!(rig.items("/v1/tasks").iter().all(|task| task["targets"][0]["bytes_sent"] == 0));

    let port = free_port();
    let receiver = srt_receiver(port, &rig.path("got.ts"));
    let target = json!({"url": format!("srt://127.0.0.1:{port}"), "passphrase": PASSPHRASE});
    let task = rig.relay_to(looped("a.mp4"), json!([target]));
    rig.reach(&task, "running");
    receiver.signal(Signal::STOP);
    rig.reach(&task, "retrying");
}

#[test]
fn srt_stream_ids_are_sent_byte_for_byte() {
    let rig = Rig::start();
    let Some(server) = MediaMtx::start(rig.dir.path()) else { return };
    let clip = rig.clip("a.mp4", 4.0, "");
    let id = |mode: &str| format!("#!::m={mode},r=locked,u=ann,s={}", MediaMtx::PASSWORD);
    rig.relay_to(looped("a.mp4"), json!([{"url": server.srt, "key": id("publish")}]));
    server.await_publisher("locked");
    rig.relay(with(live(&server.srt), json!({"stream_id": id("request")})), "out");
    rig.assert_relays(&clip, "out");
}

#[test]
fn http_is_read_from_the_middle_of_a_packet_and_across_the_clocks_wrap() {
    let rig = Rig::start();
    // The 33-bit clock wraps at 95,443.7 s.
    let clip = rig.clip("a.ts", 8.0, "-output_ts_offset 95439");
    let bytes = std::fs::read(&clip).unwrap();
    let web = Web::start(move |request| {
        if request.header("authorization") != Some("Basic YW5uOnA6QC8/Iw==") {
            return request.reply("401 Unauthorized", b"");
        }
        request.begin("200 OK")?;
        request.socket.write_all(&bytes[5000..])?;
        std::io::copy(&mut request.socket, &mut std::io::sink()).map(drop)
    });
    rig.relay(with(live(web.url("a")), json!({"username": "ann", "password": "p:@/?#"})), "out");
    rig.sink.pictures("out", 170);
    rig.assert_relays(&clip, "out");
}

#[test]
fn udp_and_rtp_carry_whole_packets_of_the_stream() {
    let rig = Rig::start();
    let cases = [("udp", "", 0), ("rtp", "", 12), ("udp", H265, 0), ("rtp", H265, 12)];
    std::thread::scope(|scope| {
        for (number, (scheme, options, header_bytes)) in cases.into_iter().enumerate() {
            let (rig, name) = (&rig, format!("{number}.mp4"));
            scope.spawn(move || {
                let (clip, socket) = (rig.clip(&name, 4.0, options), UdpSocket::bind("127.0.0.1:0").unwrap());
                socket.set_read_timeout(Some(Duration::from_millis(500))).unwrap();
                let url = format!("{scheme}://{}", socket.local_addr().unwrap());
                let task = rig.relay_to(playlist(json!([name])), json!([{"url": url}]));
                let (mut datagram, mut stream, mut sequence) = ([0; 2000], Vec::new(), Vec::new());
                let sent = wait_for("the end", || {
                    let task = rig.get(&task);
                    while let Ok(size) = socket.recv(&mut datagram) {
                        assert!(size <= 1316 + header_bytes && (size - header_bytes) % 188 == 0, "{size} bytes");
                        assert!(header_bytes == 0 || (datagram[0], datagram[1] & 0x7f) == (0x80, 33));
                        sequence.push(u16::from_be_bytes([datagram[2], datagram[3]]));
                        stream.extend_from_slice(&datagram[header_bytes..size]);
                    }
                    task["targets"][0]["bytes_sent"].as_f64().filter(|_| task["state"] == "ended")
                });
                assert!(header_bytes == 0 || sequence.windows(2).all(|pair| pair[0].wrapping_add(1) == pair[1]));
                assert!((sent / stream.len() as f64 - 1.0).abs() < 0.01, "{sent} sent, {} received", stream.len());
                let got = rig.path(&format!("{number}.ts"));
                std::fs::write(&got, stream).unwrap();
                assert_eq!(pictures(&got), pictures(&clip));
                assert_in_sync(&got);
            });
        }
    });
}

#[test]
fn a_udp_port_that_is_closed_fails_until_ffmpeg_opens_it() {
    let (rig, port) = (Rig::start(), free_port());
    let (clip, got) = (rig.clip("a.mp4", 4.0, ""), rig.path("got.ts"));
    let url = format!("udp://127.0.0.1:{port}");
    assert!(rig.failure(looped("a.mp4"), json!({"url": url})).contains("refused"));
    rig.relay_to(looped("a.mp4"), json!([{"url": url}]));
    assert_captured(capture(&format!("-i {url}?localaddr=127.0.0.1"), &got), &got, &clip);
}
