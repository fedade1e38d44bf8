//! Passing each guest's media to the other guests of its task, and noting who has received what.
//!
//! A guest may be connected with no call, as before its task starts. It then hears nobody.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::formats::vp8;
use super::webrtc::Sample;
use crate::secret::Secret;
use crate::stream::{Kind, MixSource, Use};

/// Several seconds of seven guests.
const WAITING_VOICES: usize = 2048;

/// Those of one process.
#[derive(Clone, Default)]
pub struct Calls(Arc<Mutex<State>>);

/// Both are by the guests' keys.
#[derive(Default)]
struct State {
    rooms: HashMap<Secret, Arc<Room>>,
    lines: HashMap<Secret, Line>,
    lines_made: u64,
}

struct Room {
    members: Mutex<Vec<Member>>,
    /// By the ids of the guest who receives and the one who sends.
    receipts: Mutex<BTreeMap<(String, String), Receipt>>,
    /// Called when a stream begins, changes or is ended.
    on_change: Box<dyn Fn() + Send + Sync>,
}

#[derive(Clone)]
pub struct Member {
    key: Secret,
    id: String,
    /// That of its invitation.
    largest_size: (u32, u32),
    pub name: String,
    pub is_muted: bool,
}

/// A guest's connection.
struct Line {
    number: u64,
    voices: mpsc::Sender<Voice>,
    has_video: bool,
    is_keyframe_wanted: bool,
}

struct Receipt {
    size: Option<(u32, u32)>,
    /// When the stream was last sent to a guest who was known to be there.
    until: Instant,
    has_ended: bool,
}

/// A sample of another guest.
pub struct Voice {
    /// The number of its connection.
    pub caller: u64,
    pub sample: Sample,
    id: String,
    has_video: bool,
    size: Option<(u32, u32)>,
}

/// A relay's hold on its guests. Dropping it ends the call.
pub struct Call {
    calls: Calls,
    room: Arc<Room>,
}

/// A connected guest. Dropping it ends what it sends and receives.
pub struct Caller {
    calls: Calls,
    key: Secret,
    number: u64,
    voices: mpsc::Receiver<Voice>,
    size: Option<(u32, u32)>,
}

impl Calls {
    pub fn open(&self, on_change: impl Fn() + Send + Sync + 'static) -> Call {
        let (members, receipts) = Default::default();
        Call { calls: self.clone(), room: Arc::new(Room { members, receipts, on_change: Box::new(on_change) }) }
    }

    pub fn join(&self, key: &Secret) -> Caller {
        let ((sender, voices), state) = (mpsc::channel(WAITING_VOICES), &mut *self.0.lock());
        state.lines_made += 1;
        let number = state.lines_made;
        state.lines.insert(key.clone(), Line { number, voices: sender, has_video: false, is_keyframe_wanted: false });
        Caller { calls: self.clone(), key: key.clone(), number, voices, size: None }
    }
}

impl Call {
    pub fn admit(&self, mix: Option<&MixSource>) {
        let members = mix.into_iter().flat_map(MixSource::admitted_guests).map(|(guest, input)| Member {
            key: guest.key.clone(),
            id: guest.id.clone(),
            largest_size: guest.size(),
            name: guest.name.clone(),
            is_muted: input.mute,
        });
        let (members, rooms) = (Vec::from_iter(members), &mut self.calls.0.lock().rooms);
        rooms.retain(|_, room| !Arc::ptr_eq(room, &self.room));
        rooms.extend(members.iter().map(|member| (member.key.clone(), self.room.clone())));
        let is_member = |id: &String| members.iter().any(|member| member.id == *id);
        self.room.receipts.lock().retain(|(to, from), _| is_member(to) && is_member(from));
        *self.room.members.lock() = members;
    }

    /// Each stream that a guest has received, until when, and whether it is known to have ended.
    pub fn streams(&self) -> Vec<(Use, Instant, bool)> {
        let stream = |((to, from), receipt): (&(String, String), &Receipt)| {
            let used = Use::Call { to: to.clone(), from: from.clone(), size: receipt.size };
            (used, receipt.until, receipt.has_ended)
        };
        self.room.receipts.lock().iter().map(stream).collect()
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        self.admit(None);
    }
}

impl State {
    /// Its own entry, and the other members who are connected.
    fn around(&self, key: &Secret) -> Option<(Member, Vec<(&Line, Member)>)> {
        let members = self.rooms.get(key)?.members.lock();
        let others = members.iter().filter(|other| other.key != *key);
        let others = others.filter_map(|other| Some((self.lines.get(&other.key)?, other.clone())));
        Some((members.iter().find(|member| member.key == *key)?.clone(), others.collect()))
    }
}

impl Room {
    fn id_of(&self, key: &Secret) -> Option<String> {
        self.members.lock().iter().find(|member| member.key == *key).map(|member| member.id.clone())
    }
}

/// Another guest, after its connection's number and whether it has video.
type Other = (u64, bool, Member);

impl Caller {
    pub fn set_has_video(&self, has_video: bool) {
        self.with_line(|line| line.has_video = has_video);
    }

    pub fn take_keyframe_request(&self) -> bool {
        self.with_line(|line| std::mem::take(&mut line.is_keyframe_wanted)).unwrap_or(false)
    }

    pub fn ask_for_keyframe(&self, other: u64) {
        let lines = &mut self.calls.0.lock().lines;
        lines.values_mut().filter(|line| line.number == other).for_each(|line| line.is_keyframe_wanted = true);
    }

    /// Its own entry, and the others. `None` with no call.
    pub fn roll(&self) -> Option<(Member, Vec<Other>)> {
        let state = self.calls.0.lock();
        let (own, others) = state.around(&self.key)?;
        Some((own, others.into_iter().map(|(line, member)| (line.number, line.has_video, member)).collect()))
    }

    pub fn say(&mut self, sample: Sample) {
        let state = self.calls.0.lock();
        let Some((own, others)) = state.around(&self.key) else { return };
        if let Some(size) = sample.is_keyframe.then(|| vp8::size(&sample.data)).flatten() {
            self.size = Some(billed_size(self.size.unwrap_or(own.largest_size), size, self.size.is_none()));
        }
        let has_video = state.lines.get(&self.key).is_some_and(|line| line.has_video);
        for (line, _) in others.iter().filter(|_| !own.is_muted || sample.codec.kind() == Kind::Video) {
            let voice =
                Voice { caller: self.number, sample: sample.clone(), id: own.id.clone(), has_video, size: self.size };
            // A guest who has fallen this far behind recovers at a keyframe.
            let _ = line.voices.try_send(voice);
        }
    }

    /// Safe to cancel.
    pub async fn hear(&mut self) -> Option<Voice> {
        self.voices.recv().await
    }

    /// The sound of a stream with video does not count, or the moment before its first picture would be a record.
    pub fn note_received(&self, voice: &Voice, last_heard: Instant) {
        let counts = !voice.has_video || (voice.sample.codec.kind() == Kind::Video && voice.size.is_some());
        let Some((room, own)) = self.room().filter(|_| counts) else { return };
        let receipt = Receipt { size: voice.size, until: last_heard, has_ended: false };
        let earlier = room.receipts.lock().insert((own, voice.id.clone()), receipt);
        if earlier.is_none_or(|earlier| earlier.has_ended || earlier.size != voice.size) {
            (room.on_change)();
        }
    }

    fn room(&self) -> Option<(Arc<Room>, String)> {
        let room = self.calls.0.lock().rooms.get(&self.key)?.clone();
        room.id_of(&self.key).map(|id| (room, id))
    }

    /// `None` once a newer connection has taken its place.
    fn with_line<T>(&self, change: impl FnOnce(&mut Line) -> T) -> Option<T> {
        self.calls.0.lock().lines.get_mut(&self.key).filter(|line| line.number == self.number).map(change)
    }
}

/// A guest must not be able to raise its host's bill, by a larger picture or by many changes, each of which starts a
/// record. So the size only falls, and after the first picture only by half or more.
fn billed_size(so_far: (u32, u32), sent: (u32, u32), is_first: bool) -> (u32, u32) {
    let pixels = |(width, height): (u32, u32)| width * height;
    if pixels(sent) * if is_first { 1 } else { 2 } <= pixels(so_far) { sent } else { so_far }
}

impl Drop for Caller {
    fn drop(&mut self) {
        self.calls.0.lock().lines.retain(|_, line| line.number != self.number);
        if let Some((room, own)) = self.room() {
            let mut receipts = room.receipts.lock();
            let own = receipts.iter_mut().filter(|((to, from), _)| *to == own || *from == own);
            own.for_each(|(_, receipt)| receipt.has_ended = true);
            (room.on_change)();
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use serde_json::json;

    use super::*;
    use crate::media::webrtc::Codec;

    const NAMES: [&str; 3] = ["ann", "bob", "eve"];

    /// Eve is invited, and not admitted.
    fn mix(is_ann_muted: bool) -> MixSource {
        let input = |name, mute| json!({"name": name, "mute": mute, "source": {"kind": "ingest", "key": name}});
        let guests = NAMES.map(|name| json!({"id": name, "name": name, "key": name}));
        serde_json::from_value(json!({"inputs": [input("ann", is_ann_muted), input("bob", false)], "guests": guests}))
            .unwrap()
    }

    fn sample(codec: Codec) -> Sample {
        let data = [0, 0, 0, 0x9d, 0x01, 0x2a, 0x80, 0x02, 0x68, 0x01].into();
        Sample { codec, time_ms: 0, is_keyframe: codec == Codec::Vp8, data }
    }

    fn heard(caller: &mut Caller) -> Vec<Codec> {
        let voices = Vec::from_iter(std::iter::from_fn(|| caller.hear().now_or_never().flatten()));
        voices.iter().for_each(|voice| caller.note_received(voice, Instant::now()));
        voices.iter().map(|voice| voice.sample.codec).collect()
    }

    #[test]
    fn only_admitted_others_hear_a_guest_and_only_during_the_call() {
        let calls = Calls::default();
        let (call, [mut ann, mut bob, mut eve]) = (calls.open(|| {}), NAMES.map(|name| calls.join(&Secret::new(name))));
        for (is_muted, expected) in [(false, &[Codec::Opus, Codec::Vp8][..]), (true, &[Codec::Vp8])] {
            call.admit(Some(&mix(is_muted)));
            [Codec::Opus, Codec::Vp8].into_iter().for_each(|codec| ann.say(sample(codec)));
            eve.say(sample(Codec::Opus));
            assert_eq!([heard(&mut ann), heard(&mut bob), heard(&mut eve)], [&[], expected, &[]]);
        }
        drop(call);
        ann.say(sample(Codec::Vp8));
        assert!(heard(&mut bob).is_empty() && ann.roll().is_none());
    }

    #[test]
    fn a_guest_is_billed_at_no_more_than_its_invited_size_and_in_few_records() {
        let billed = |sent: &[(u32, u32)]| {
            let first = billed_size((640, 360), sent[0], true);
            sent.iter().fold(first, |so_far, size| billed_size(so_far, *size, false))
        };
        assert_eq!(billed(&[(1920, 1080), (360, 640), (600, 340)]), (640, 360));
        assert_eq!(billed(&[(480, 360), (1280, 720)]), (480, 360));
        assert_eq!(billed(&[(640, 360), (320, 180), (640, 360)]), (320, 180));
    }

    #[test]
    fn a_stream_with_video_counts_from_its_first_picture_until_either_guest_leaves() {
        let calls = Calls::default();
        let (call, [mut ann, mut bob, _]) = (calls.open(|| {}), NAMES.map(|name| calls.join(&Secret::new(name))));
        let streams = || Vec::from_iter(call.streams().into_iter().map(|(used, _, has_ended)| (used, has_ended)));
        let stream = |to: &str, from: &str, size| Use::Call { to: to.to_owned(), from: from.to_owned(), size };
        call.admit(Some(&mix(false)));
        ann.set_has_video(true);
        ann.say(sample(Codec::Opus));
        bob.say(sample(Codec::Opus));
        let _ = (heard(&mut ann), heard(&mut bob));
        assert_eq!(streams(), [(stream("ann", "bob", None), false)]);
        ann.say(sample(Codec::Vp8));
        heard(&mut bob);
        drop(ann);
        assert_eq!(streams(), [(stream("ann", "bob", None), true), (stream("bob", "ann", Some((640, 360))), true)]);
    }
}
