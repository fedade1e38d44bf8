use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use proptest::prelude::*;

use super::*;
use crate::media::frames::{Format, Formats, Frame, Track};

const NOON_MS: i64 = 1_800_000_000_000;

fn picture_format(level: u8) -> Arc<Format> {
    gst::init().unwrap();
    let record = format!("014200{level:02x}ffe10002674201000168");
    let caps = format!("video/x-h264,stream-format=avc,alignment=au,width=640,height=360,codec_data=(buffer){record}");
    Format::new(caps.parse().unwrap())
}

/// A variant that is fed 25 pictures a second, with sound.
struct Channel {
    cutter: Cutter,
    window: Window,
    video: Arc<Format>,
    audio: Option<Arc<Format>>,
    pictures: i64,
    blocks: i64,
}

impl Channel {
    fn new(makes_parts: bool, breaks: Arc<AtomicU64>) -> Self {
        let (video, audio) = (picture_format(30), crate::media::timing::standard_audio_format());
        let formats = Formats::from_iter([(Track::VIDEO, video.clone()), (Track::AUDIO, audio.clone())]);
        let (mut cutter, mut window) = (Cutter::new(formats, None), Window::new("run".to_owned(), NOON_MS, breaks));
        (cutter.makes_parts, window.has_parts, window.length_ms) = (makes_parts, makes_parts, 30_000);
        Self { cutter, window, video, audio: Some(audio), pictures: 0, blocks: 0 }
    }

    /// One group of this many pictures.
    fn play(&mut self, pictures: i64) {
        for at in 0..pictures {
            let now_ms = self.pictures * 40;
            self.push(Frame { format: self.video.clone(), ..Frame::blank(Track::VIDEO, now_ms, at == 0) });
            self.pictures += 1;
            while let Some(format) = self.audio.clone()
                && let block_ms = (self.blocks as f64 * format.aac_block_ms().unwrap()) as i64
                && block_ms < now_ms + 40
            {
                self.push(Frame { format, ..Frame::blank(Track::AUDIO, block_ms, false) });
                self.blocks += 1;
            }
        }
    }

    fn push(&mut self, frame: Frame) {
        if let Some(piece) = self.cutter.push(&frame).unwrap() {
            self.window.target_seconds = self.cutter.target_seconds;
            self.window.add(piece, NOON_MS + frame.dts_ms);
        }
    }

    fn text(&self) -> String {
        playlist::media("original", &self.window, false).replace(playlist::QUERY, "")
    }

    fn numbers_after(&self, tag: &str) -> Vec<f64> {
        let number = |line: &str| line.strip_prefix(tag)?.split(',').next()?.parse().ok();
        self.text().lines().filter_map(number).collect()
    }
}

#[test]
fn segments_follow_the_keyframes_and_the_window_slides() {
    let mut channel = Channel::new(false, Arc::default());
    (0..3).for_each(|_| channel.play(50));
    let first = channel.numbers_after("#EXT-X-MEDIA-SEQUENCE:")[0];
    (0..38).for_each(|_| channel.play(50));
    assert_eq!(channel.numbers_after("#EXTINF:"), [2.0; 15]);
    assert_eq!(channel.numbers_after("#EXT-X-MEDIA-SEQUENCE:"), [first + 25.0]);
    // One that has only just left the playlist can still be had.
    assert!(matches!(channel.window.segment(first as u64 + 24), Found::Here(_)));
    assert!(matches!(channel.window.segment(first as u64), Found::Never));
    let line = playlist::stream_line(&channel.window).unwrap();
    assert!(line.ends_with(r#"CODECS="avc1.42001e,mp4a.40.2",RESOLUTION=640x360"#), "{line}");
}

#[test]
fn a_change_of_format_is_a_discontinuity_in_every_variant() {
    let breaks = Arc::<AtomicU64>::default();
    let [mut changing, mut steady] = [(); 2].map(|()| Channel::new(false, breaks.clone()));
    for round in 0..40 {
        if round == 3 {
            changing.video = picture_format(31);
        }
        changing.play(50);
        steady.play(50);
        if round == 6 {
            for text in [changing.text(), steady.text()] {
                assert_eq!(text.matches("#EXT-X-DISCONTINUITY\n#EXT-X-MAP").count(), 1, "{text}");
            }
        }
    }
    let [one, other] = [&changing, &steady].map(|channel| channel.numbers_after("#EXT-X-DISCONTINUITY-SEQUENCE:"));
    assert!(one == other && one == [breaks.load(std::sync::atomic::Ordering::Relaxed) as f64]);
}

#[test]
fn no_hint_names_a_segment_that_will_follow_a_discontinuity() {
    let mut channel = Channel::new(true, Arc::default());
    (0..3).for_each(|_| channel.play(50));
    let (before, _) = channel.window.next_part();
    channel.video = picture_format(31);
    channel.play(1);
    assert_eq!(channel.window.next_part().0, before);
    channel.play(20);
    assert_eq!(
        (channel.window.next_part().0, channel.text().matches("#EXT-X-DISCONTINUITY\n").count()),
        (before + 1, 1)
    );
}

#[test]
fn no_gap_makes_a_segment_longer_than_the_target() {
    for missing in [10, 40, 62, 63, 200] {
        let mut channel = Channel::new(false, Arc::default());
        for _ in 0..3 {
            [50, 50, 30].into_iter().for_each(|pictures| channel.play(pictures));
            channel.pictures += missing;
            channel.blocks =
                (channel.pictures as f64 * 40.0 / channel.audio.as_ref().unwrap().aac_block_ms().unwrap()) as i64;
        }
        let lengths = channel.numbers_after("#EXTINF:");
        assert!(lengths.len() > 5 && lengths.iter().all(|length| *length < 2.5), "{missing}: {lengths:?}");
    }
}

#[test]
fn a_stream_whose_time_stands_still_is_refused_before_it_fills_the_memory() {
    let mut channel = Channel::new(true, Arc::default());
    channel.play(60);
    let frame = Frame {
        format: channel.video.clone(),
        data: vec![0; 1 << 20].into(),
        ..Frame::blank(Track::VIDEO, 2400, false)
    };
    assert!((0..200).any(|_| channel.cutter.push(&frame).is_err()));
}

#[test]
fn sound_that_has_gone_leaves_the_header() {
    let mut channel = Channel::new(false, Arc::default());
    channel.play(50);
    channel.audio = None;
    (0..5).for_each(|_| channel.play(50));
    assert!(playlist::stream_line(&channel.window).unwrap().contains(r#"CODECS="avc1.42001e""#));
}

#[tokio::test]
async fn a_long_window_goes_to_the_disk_and_comes_back_whole() {
    let (mut channel, dir) = (Channel::new(true, Arc::default()), tempfile::tempdir().unwrap());
    let mut archive = Archive::new(dir.path().to_owned());
    channel.window.length_ms = 600_000;
    (0..41).for_each(|_| channel.play(50));
    let mut shelved = Vec::new();
    while let Some((number, parts)) = channel.window.to_shelve() {
        channel.window.note_shelved(number, archive.put(&parts).unwrap());
        shelved.push((number, parts.concat()));
    }
    assert_eq!((shelved.len(), channel.numbers_after("#EXTINF:").len()), (10, 40));
    for (number, bytes) in shelved {
        let Found::Here(Content::OnDisk(place)) = channel.window.segment(number) else { panic!("{number}") };
        assert_eq!(place.read().await.unwrap(), bytes);
    }
    assert_eq!(std::fs::read_dir(dir.path()).unwrap().count(), 0);
}

proptest! {
    #![proptest_config(crate::testing::seeded(48))]

    #[test]
    fn no_run_of_keyframes_breaks_a_playlists_promises(groups in prop::collection::vec(1..300_i64, 2..12)) {
        let mut channel = Channel::new(true, Arc::default());
        channel.window.length_ms = 600_000;
        let mut targets = Vec::new();
        for pictures in groups {
            channel.play(pictures);
            if channel.window.is_ready() {
                targets.extend(channel.numbers_after("#EXT-X-TARGETDURATION:"));
                prop_assert!(channel.numbers_after("#EXT-X-PART:DURATION=").iter().all(|part| *part <= 0.5));
            }
        }
        targets.dedup();
        prop_assert!(targets.len() <= 1);
        prop_assert!(channel.numbers_after("#EXTINF:").iter().all(|length| length.round() <= targets[0]));
        let cut_ms: i64 = channel.window.segments.iter().map(|segment| segment.duration_ms).sum();
        prop_assert!((0..=540).contains(&(channel.pictures * 40 - cut_ms)));
    }
}
