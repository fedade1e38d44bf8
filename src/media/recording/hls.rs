//! Cutting a transport stream into HLS segments at keyframes, and keeping their playlist.

use std::fmt::Write;
use std::path::PathBuf;

use super::file::File;
use crate::media::fault::Fault;
use crate::media::output::Link;

const PACKET_BYTES: usize = 188;
const SHORTEST_SEGMENT_MS: i64 = 4000;
const TIME_WRAP_MS: i64 = (1 << 33) / 90;

pub struct HlsWriter<'a> {
    playlist: PathBuf,
    link: &'a Link,
    has_video: bool,
    /// The newest program table and program map, with which every segment must start.
    tables: [Vec<u8>; 2],
    segment: Option<File>,
    segment_start_ms: Option<i64>,
    latest_ms: i64,
    finished_ms: Vec<i64>,
}

impl<'a> HlsWriter<'a> {
    pub fn new(playlist: PathBuf, has_video: bool, link: &'a Link) -> Self {
        Self {
            playlist,
            link,
            has_video,
            tables: Default::default(),
            segment: None,
            segment_start_ms: None,
            latest_ms: 0,
            finished_ms: Vec::new(),
        }
    }

    pub async fn write(&mut self, packets: &[u8]) -> Result<(), Fault> {
        let mut pending = Vec::with_capacity(packets.len());
        for packet in packets.chunks_exact(PACKET_BYTES) {
            let unit = unit_starting_in(packet).unwrap_or_default();
            match *unit {
                [0, table @ (0 | 2), 0xb0..=0xbf, ..] => self.tables[usize::from(table / 2)] = packet.to_vec(),
                [0, 0, 1, stream, ..] if (stream & 0xf0 == 0xe0) == self.has_video => {
                    self.latest_ms = decoding_time_ms(unit).unwrap_or(self.latest_ms);
                    let random_access = packet[3] & 0x20 != 0 && packet[4] > 0 && packet[5] & 0x40 != 0;
                    if self.length_ms() >= SHORTEST_SEGMENT_MS && (random_access || !self.has_video) {
                        self.append(std::mem::replace(&mut pending, self.tables.concat())).await?;
                        self.end_segment(false).await?;
                    }
                    self.segment_start_ms.get_or_insert(self.latest_ms);
                }
                _ => {}
            }
            pending.extend_from_slice(packet);
        }
        self.append(pending).await
    }

    pub async fn finish(mut self) -> Result<(), Fault> {
        self.end_segment(true).await
    }

    fn length_ms(&self) -> i64 {
        self.segment_start_ms.map_or(0, |start| (self.latest_ms - start).rem_euclid(TIME_WRAP_MS))
    }

    fn segment_name(&self, number: usize) -> String {
        format!("{}-{number}.ts", self.playlist.file_stem().unwrap_or_default().display())
    }

    async fn append(&mut self, bytes: Vec<u8>) -> Result<(), Fault> {
        let file = match self.segment.take() {
            Some(file) => file,
            None => File::new(self.playlist.with_file_name(self.segment_name(self.finished_ms.len()))),
        };
        self.segment.insert(file).write(bytes.into(), &self.link.progress).await
    }

    async fn end_segment(&mut self, is_last: bool) -> Result<(), Fault> {
        if self.segment.take().is_some() {
            self.finished_ms.push(self.length_ms().max(1));
        }
        self.segment_start_ms = None;
        let longest = (self.finished_ms.iter().max().unwrap_or(&0) + 999) / 1000;
        let mut text =
            format!("#EXTM3U\n#EXT-X-VERSION:3\n#EXT-X-PLAYLIST-TYPE:EVENT\n#EXT-X-TARGETDURATION:{longest}\n");
        for (number, ms) in self.finished_ms.iter().enumerate() {
            let _ = writeln!(text, "#EXTINF:{}.{:03},\n{}", ms / 1000, ms % 1000, self.segment_name(number));
        }
        text.push_str(if is_last { "#EXT-X-ENDLIST\n" } else { "" });
        let partial = self.playlist.with_extension("partial");
        tokio::fs::write(&partial, text).await?;
        Ok(tokio::fs::rename(partial, &self.playlist).await?)
    }
}

/// The payload of a packet in which a table or a frame starts.
fn unit_starting_in(packet: &[u8]) -> Option<&[u8]> {
    let adaptation_bytes = if packet[3] & 0x20 != 0 { 1 + usize::from(packet[4]) } else { 0 };
    let starts_unit = packet[1] & 0x40 != 0;
    if starts_unit { packet.get(4 + adaptation_bytes..) } else { None }
}

fn decoding_time_ms(frame_header: &[u8]) -> Option<i64> {
    let at = match frame_header.get(7)? >> 6 {
        3 => 14,
        2 => 9,
        _ => return None,
    };
    let [a, b, c, d, e] = <[u8; 5]>::try_from(frame_header.get(at..at + 5)?).ok()?.map(i64::from);
    Some(((a >> 1 & 7) << 30 | b << 22 | (c >> 1) << 15 | d << 7 | e >> 1) / 90)
}
