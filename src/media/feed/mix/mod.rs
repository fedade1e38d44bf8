//! A mix as a feed. Its inputs are feeds of their own, whose frames go to a codec process that sends back one stream.

mod input;

use std::task::Poll;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Fuse};
use tokio::sync::watch;
use tokio::time::{Instant, MissedTickBehavior};

use super::{Aside, Asides, FeedEvent, Pump};
use crate::media::child::{Child, Duty, Loss, Packer, Terms, Unpacker};
use crate::media::context::Context;
use crate::media::fault::{Cause, Fault};
use crate::media::frames::{Frame, Raw, Track};
use crate::media::hub::LastGop;
use crate::media::ingest::Ingest;
use crate::media::mixer::messages::{News, Order, Scene, Tile};
use crate::media::source::{Image, RawSender, Reader};
use crate::media::work::within;
use crate::secret::Scrubber;
use crate::stream::{Address, MixSource, Transcode};
pub use input::Bookmarks;
use input::Input;

const CHECK_INTERVAL: Duration = Duration::from_millis(250);
/// Silence is counted in checks of our own, so that a stall of this process is not blamed on the other.
const HUNG_AFTER_CHECKS: u32 = 12;
/// GStreamer may have to scan its plugins first.
const CHECKS_TO_START: u32 = 80;
const MAX_DEATHS: usize = 5;
const DEATHS_WINDOW: Duration = Duration::from_secs(60);
const IMAGE_DEADLINE: Duration = Duration::from_secs(20);
const MAX_MESSAGE_BYTES: usize = 32 << 20;
/// A new process is sent every input's last group of pictures at once.
const MAX_UNSENT_BYTES: usize = 256 << 20;

/// For the encoder, and a decoder at 4K for each input.
const BASE_MEMORY_BYTES: u64 = 1 << 30;
const MEMORY_BYTES_PER_INPUT: u64 = 512 << 20;
const MEMORY_BYTES_PER_PIXEL: u64 = 400;

/// All that a mix needs of its feed.
pub struct Parts {
    pub task: Option<String>,
    pub edits: watch::Receiver<MixSource>,
    pub bookmarks: Bookmarks,
    pub asides: Asides,
    pub ingest: Ingest,
    pub context: Context,
}

pub async fn play(parts: Parts, pump: &mut Pump) -> Result<(), Fault> {
    let mut reader = Reader::of_work(|raws| Mixing::new(parts, raws).run());
    // The inputs have timeouts of their own.
    reader.min_timeout = Duration::from_secs(400);
    pump.play_live(reader, false).await
}

struct Mixing {
    parts: Parts,
    settings: MixSource,
    raws: RawSender,
    /// In the order of the settings.
    inputs: Vec<Input>,
    streams_made: u64,
    background: Option<Result<Image, Fault>>,
    loading: Fuse<BoxFuture<'static, Result<Image, Fault>>>,
    process: Option<Process>,
    deaths: Vec<Instant>,
    /// The live inputs and the warnings, as last told.
    told: (Vec<String>, Vec<String>),
}

struct Process {
    child: Child,
    output: Transcode,
    scene: Scene,
    unpacker: Unpacker,
    /// Until it counts as hung.
    checks_left: u32,
}

impl Mixing {
    fn new(mut parts: Parts, raws: RawSender) -> Self {
        let settings = parts.edits.borrow_and_update().clone();
        let ((inputs, streams_made, background, process, deaths, told), loading) =
            (Default::default(), Fuse::terminated());
        let mut mixing =
            Self { parts, settings, raws, inputs, streams_made, background, loading, process, deaths, told };
        mixing.follow_inputs();
        mixing.load_background();
        mixing
    }

    /// Ends well once every input is a playlist that has played to its end.
    async fn run(mut self) -> Result<(), Fault> {
        let mut checks = tokio::time::interval(CHECK_INTERVAL);
        checks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        while !self.inputs.iter().all(Input::has_played_out) {
            tokio::select! {
                message = next_from(&mut self.process) => match message {
                    Ok(Some((news, body))) => self.hear(news, body).await?,
                    Ok(None) => {}
                    Err(loss) => self.lose(loss).await?,
                },
                (at, event) = next_of(&mut self.inputs) => match event {
                    FeedEvent::Frame(frame) => self.pass_on(at, frame),
                    event => self.take(at, event).await?,
                },
                Ok(()) = self.parts.edits.changed() => self.edit().await?,
                image = &mut self.loading => {
                    self.background = Some(image);
                    self.send_background();
                    self.proceed().await?;
                }
                _ = checks.tick() => self.check().await?,
            }
        }
        if self.inputs.is_empty() { Err(Fault::outage("it has no input")) } else { Ok(()) }
    }

    async fn check(&mut self) -> Result<(), Fault> {
        self.inputs.iter_mut().for_each(|input| input.open_if_due(&self.parts.ingest, &self.parts.context));
        let Some(process) = &mut self.process else { return Ok(()) };
        process.checks_left -= 1;
        let trouble = match process.checks_left {
            0 => "stopped answering",
            _ if process.child.unsent_bytes() > MAX_UNSENT_BYTES => "fell too far behind",
            _ => return Ok(()),
        };
        self.lose(Loss::Rejected(trouble.to_owned())).await
    }

    async fn edit(&mut self) -> Result<(), Fault> {
        let old = std::mem::replace(&mut self.settings, self.parts.edits.borrow_and_update().clone());
        self.follow_inputs();
        if old.background_image != self.settings.background_image {
            self.load_background();
        }
        self.process.take_if(|process| process.output != self.settings.output());
        self.process.iter().for_each(|process| process.child.allow_memory(self.memory_bytes()));
        self.proceed().await
    }

    fn follow_inputs(&mut self) {
        let mut old = std::mem::take(&mut self.inputs);
        for wanted in &self.settings.inputs {
            let kept = old.extract_if(.., |input| input.name == wanted.name && input.follow(&wanted.source)).next();
            let mut input = kept.unwrap_or_else(|| Input::new(wanted, &self.parts.bookmarks));
            input.open_if_due(&self.parts.ingest, &self.parts.context);
            self.inputs.push(input);
        }
        // An input that is removed and added again starts from the top.
        drop(old);
        self.parts.bookmarks.clear();
    }

    fn load_background(&mut self) {
        let load = async |address: Address, context| {
            within(IMAGE_DEADLINE, "no answer", Image::load(&address, &context)).await
        };
        let address = self.settings.background_image.clone().filter(|_| self.settings.size().is_some());
        self.loading =
            address.map_or(Fuse::terminated(), |address| load(address, self.parts.context.clone()).boxed().fuse());
        self.background = None;
        self.send_background();
    }

    fn send_background(&mut self) {
        let image = self.background.iter().flatten().next();
        if let Some(process) = &mut self.process {
            process
                .child
                .send(&Order::Background(image.map(|image| image.info)), image.map_or(&[], |image| &image.bytes));
        }
    }

    async fn take(&mut self, at: usize, event: FeedEvent) -> Result<(), Fault> {
        let input = &mut self.inputs[at];
        match event {
            FeedEvent::Begin(start) => {
                let has_video = start.firsts.has(Track::VIDEO);
                if std::mem::replace(&mut input.has_video, has_video) != has_video {
                    input.stream.0 = 0;
                }
                (input.is_live, input.fault, input.gop) = (true, None, LastGop::default());
            }
            FeedEvent::End(outcome) => {
                // The end of a playlist is still on its way through the mix.
                if outcome.is_err() {
                    input.stream.0 = 0;
                }
                input.end(outcome);
            }
            FeedEvent::Item { position, .. } => input.position = Some(position),
            FeedEvent::Warning(warning) => {
                let text = format!("input {}: {}", input.name, warning.text);
                self.raws.send(Raw::Loss(text)).await;
            }
            FeedEvent::Skipped { item, fault, .. } => {
                let text = format!("input {}: {item} was skipped: {fault}", input.name);
                self.raws.send(Raw::Loss(text)).await;
            }
            FeedEvent::Frame(_) | FeedEvent::Moved(_) | FeedEvent::VideoStopped { .. } | FeedEvent::Aside(_) => {}
        }
        self.proceed().await
    }

    fn pass_on(&mut self, at: usize, frame: Frame) {
        let input = &mut self.inputs[at];
        input.gop.push(&frame);
        if let Some(process) = &mut self.process {
            process.send_frame(input.stream, &mut input.packer, &frame);
        }
    }

    /// Brings the codec process in line with the settings and the inputs.
    async fn proceed(&mut self) -> Result<(), Fault> {
        self.tell();
        let faults = self.inputs.iter().map(|input| input.fault.clone()).collect::<Option<Vec<_>>>();
        if let Some(faults) = faults.filter(|_| !self.inputs.iter().all(Input::has_finished)) {
            let cause = Cause::of_all(&faults);
            return Err(faults
                .into_iter()
                .reduce(Fault::and)
                .map_or_else(|| "it has no input".into(), |all| all.with_cause(cause)));
        }
        if self.process.is_none() && self.inputs.iter().any(|input| input.is_live) {
            self.start().await?;
        }
        let Some(process) = &mut self.process else { return Ok(()) };
        let (mut tiles, mut fresh) = (Vec::new(), Vec::new());
        for ((input, wanted), area) in self.inputs.iter_mut().zip(&self.settings.inputs).zip(self.settings.areas()) {
            let is_fresh = input.stream.0 == 0 || input.stream.1 != area.is_some();
            if is_fresh {
                self.streams_made += 1;
                (input.stream, input.packer) = ((self.streams_made, area.is_some()), Packer::default());
            }
            let (name, label, volume) =
                (input.name.clone(), wanted.label.clone(), if wanted.mute { 0.0 } else { wanted.volume });
            tiles.push(Tile { stream: input.stream.0, name, label, area, volume });
            fresh.extend(is_fresh.then_some(input));
        }
        let scene = Scene { color: self.settings.background().unwrap_or_default(), tiles };
        if std::mem::replace(&mut process.scene, scene.clone()) != scene {
            process.child.send(&Order::Arrange(scene), &[]);
        }
        for Input { gop, stream, packer, .. } in fresh {
            gop.frames().iter().for_each(|frame| process.send_frame(*stream, packer, frame));
        }
        Ok(())
    }

    async fn start(&mut self) -> Result<(), Fault> {
        let (shared, task, memory_bytes) = (&self.parts.context.shared, self.parts.task.clone(), self.memory_bytes());
        let terms = Terms {
            duty: Duty::Mixing,
            task,
            memory_bytes,
            max_message_bytes: MAX_MESSAGE_BYTES,
            scrubber: Scrubber::default(),
        };
        let (mut child, output) = (shared.codecs.start(terms).await?, self.settings.output());
        child.send(&Order::Start(output.clone(), shared.settings.encoders.h264.clone()), &[]);
        let (scene, unpacker) = Default::default();
        self.process = Some(Process { child, output, scene, unpacker, checks_left: CHECKS_TO_START });
        self.inputs.iter_mut().for_each(|input| input.stream.0 = 0);
        self.send_background();
        // Each process counts its time from zero.
        self.raws.send(Raw::Cut).await;
        for track in Track::MAIN
            .iter()
            .filter(|track| **track == Track::AUDIO || self.settings.size().is_some())
            .collect::<Vec<_>>()
        {
            self.raws.send(Raw::Announce(*track)).await;
        }
        Ok(())
    }

    fn memory_bytes(&self) -> u64 {
        let (width, height) = self.settings.size().unwrap_or_default();
        BASE_MEMORY_BYTES
            + MEMORY_BYTES_PER_INPUT * self.inputs.len() as u64
            + MEMORY_BYTES_PER_PIXEL * u64::from(width * height)
    }

    async fn hear(&mut self, news: News, body: Bytes) -> Result<(), Fault> {
        let Some(process) = &mut self.process else { return Ok(()) };
        process.checks_left = HUNG_AFTER_CHECKS;
        match news {
            News::Frame(head) => match process.unpacker.frame(head, body) {
                Ok(frame) => self.raws.send(Raw::Frame(frame)).await,
                Err(loss) => return self.lose(loss).await,
            },
            News::Warning(text) => self.raws.send(Raw::Loss(text)).await,
            News::Failed(failure) => return self.replace_process(failure.into()).await,
        }
        Ok(())
    }

    async fn lose(&mut self, loss: Loss) -> Result<(), Fault> {
        let Some(process) = self.process.take() else { return Ok(()) };
        self.replace_process(process.child.bury(loss).await).await
    }

    async fn replace_process(&mut self, fault: Fault) -> Result<(), Fault> {
        self.process = None;
        self.deaths.retain(|at| at.elapsed() < DEATHS_WINDOW);
        self.deaths.push(Instant::now());
        if fault.cause == Cause::Fatal || self.deaths.len() >= MAX_DEATHS {
            return Err(fault);
        }
        if self.deaths.len() > 1 {
            // What it starts from may be what kills it.
            self.inputs.iter_mut().for_each(|input| input.gop = LastGop::default());
        }
        tracing::warn!(cause = %fault, "the mix's codec process is replaced");
        self.proceed().await
    }

    fn tell(&mut self) {
        let live = self.inputs.iter().filter(|input| input.is_live).map(|input| input.name.clone());
        let faults = self.inputs.iter().filter_map(|input| input.fault.as_ref()).map(ToString::to_string);
        let unshown = self
            .background
            .iter()
            .filter_map(|image| Some(format!("the background is not shown: {}", image.as_ref().err()?)));
        let (live, warnings) = (Vec::from_iter(live), Vec::from_iter(faults.chain(unshown)));
        if (&live, &warnings) != (&self.told.0, &self.told.1) {
            self.told = (live.clone(), warnings.clone());
            let _ = self.parts.asides.send(Aside::Inputs { live, warnings });
        }
    }
}

impl Process {
    fn send_frame(&mut self, (stream, is_shown): (u64, bool), packer: &mut Packer, frame: &Frame) {
        if is_shown || !frame.is_video() {
            self.child.send(&Order::Frame(stream, packer.head(frame)), &frame.data);
        }
    }
}

async fn next_from(process: &mut Option<Process>) -> Result<Option<(News, Bytes)>, Loss> {
    match process {
        Some(process) => process.child.exchange().await,
        None => std::future::pending().await,
    }
}

async fn next_of(inputs: &mut [Input]) -> (usize, FeedEvent) {
    std::future::poll_fn(|context| {
        let mut polled =
            inputs.iter_mut().enumerate().map(|(at, input)| input.poll_next(context).map(|event| (at, event)));
        polled.find(Poll::is_ready).unwrap_or(Poll::Pending)
    })
    .await
}
