//! A relay's running encoders, and the one transcoder that they share.

use super::driver::Inputs;
use super::machine::{Input, RenditionId, RenditionNews};
use crate::media::context::Context;
use crate::media::hub::Hub;
use crate::media::transcode::{Encoder, EncoderNews, Transcoder};
use crate::stream::Transcode;

pub struct Renditions {
    task: String,
    encoders: Vec<(RenditionId, Encoder)>,
    transcoder: Option<Transcoder>,
    title: String,
    inputs: Inputs,
}

impl Renditions {
    pub fn new(task: String, inputs: Inputs) -> Self {
        Self { task, encoders: Vec::new(), transcoder: None, title: String::new(), inputs }
    }

    pub fn start(&mut self, id: RenditionId, settings: &Transcode, source: &Hub, context: &Context) {
        let inputs = self.inputs.clone();
        let tell = move |news| {
            let news = match news {
                EncoderNews::Began { size } => RenditionNews::Began { size },
                EncoderNews::Interrupted { unnoticed } => {
                    RenditionNews::Interrupted { unnoticed_ms: unnoticed.as_millis() as i64 }
                }
                EncoderNews::Marked(outcome) => RenditionNews::Marked(outcome),
                EncoderNews::Ended(outcome) => RenditionNews::Ended(outcome),
            };
            let _ = inputs.send(Input::Rendition(id, news));
        };
        self.transcoder.take_if(|transcoder| transcoder.has_ended());
        let transcoder = self.transcoder.get_or_insert_with(|| Transcoder::start(&self.task, source, context));
        transcoder.set_title(self.title.clone());
        self.encoders.push((id, transcoder.add(id.0, settings, context, tell)));
    }

    pub fn set_watermarks(&mut self, id: RenditionId, settings: &Transcode, context: &Context) {
        if let Some((_, encoder)) = self.encoders.iter_mut().find(|(known, _)| *known == id) {
            encoder.set_watermarks(settings, context);
        }
    }

    pub fn set_title(&mut self, title: String) {
        self.transcoder.iter().for_each(|transcoder| transcoder.set_title(title.clone()));
        self.title = title;
    }

    pub fn stop(&mut self, id: RenditionId) {
        self.encoders.retain(|(known, _)| *known != id);
        if self.encoders.is_empty() {
            self.transcoder = None;
        }
    }

    pub fn hub(&self, id: RenditionId) -> Option<Hub> {
        self.encoders.iter().find(|(known, _)| *known == id).map(|(_, encoder)| encoder.hub.clone())
    }

    pub fn take_dropped(&self) -> u64 {
        self.transcoder.as_ref().map_or(0, Transcoder::take_dropped)
    }
}
