//! A relay's running encoders, and the one decoder that they share.

use super::driver::Inputs;
use super::machine::{Input, RenditionId, RenditionNews};
use crate::media::context::Context;
use crate::media::fault::Fault;
use crate::media::hub::Hub;
use crate::media::transcode::{Decoder, Encoder, EncoderNews};
use crate::stream::Transcode;

pub struct Renditions {
    encoders: Vec<(RenditionId, Encoder)>,
    decoder: Option<Decoder>,
    inputs: Inputs,
}

impl Renditions {
    pub fn new(inputs: Inputs) -> Self {
        Self { encoders: Vec::new(), decoder: None, inputs }
    }

    pub fn start(&mut self, id: RenditionId, settings: &Transcode, source: &Hub, context: &Context) {
        match self.start_encoder(id, settings, source, context) {
            Ok(encoder) => self.encoders.push((id, encoder)),
            Err(fault) => _ = self.inputs.send(Input::Rendition(id, RenditionNews::Ended(Err(fault)))),
        }
    }

    fn start_encoder(
        &mut self,
        id: RenditionId,
        settings: &Transcode,
        source: &Hub,
        context: &Context,
    ) -> Result<Encoder, Fault> {
        let inputs = self.inputs.clone();
        let tell = move |news| {
            let news = match news {
                EncoderNews::Began { size } => RenditionNews::Began { size },
                EncoderNews::Ended(outcome) => RenditionNews::Ended(outcome),
            };
            let _ = inputs.send(Input::Rendition(id, news));
        };
        if let Some(decoder) = self.decoder.as_ref().filter(|decoder| !decoder.has_ended()) {
            return Encoder::start(settings, decoder, context, tell);
        }
        let decoder = Decoder::new(source);
        let encoder = Encoder::start(settings, &decoder, context, tell)?;
        decoder.start()?;
        self.decoder = Some(decoder);
        Ok(encoder)
    }

    pub fn set_watermarks(&mut self, id: RenditionId, settings: &Transcode, context: &Context) {
        if let Some((_, encoder)) = self.encoders.iter_mut().find(|(known, _)| *known == id) {
            encoder.set_watermarks(settings, context);
        }
    }

    pub fn stop(&mut self, id: RenditionId) {
        self.encoders.retain(|(known, _)| *known != id);
        if self.encoders.is_empty() {
            self.decoder = None;
        }
    }

    pub fn hub(&self, id: RenditionId) -> Option<Hub> {
        self.encoders.iter().find(|(known, _)| *known == id).map(|(_, encoder)| encoder.hub.clone())
    }

    pub fn take_dropped(&self) -> u64 {
        self.decoder.as_ref().map_or(0, Decoder::take_dropped)
    }
}
