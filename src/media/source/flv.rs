//! Reading a stream of FLV tags, wherever they come from.

use futures_util::stream::try_unfold;

use super::{Body, Reader};
use crate::media::fault::Fault;
use crate::media::formats::flv::{FileReader, Tag, Unpacker};
use crate::stream::TrackChoice;

pub trait Tags: Send + 'static {
    /// `None` at the end.
    fn next_tag(&mut self) -> impl Future<Output = Result<Option<Tag>, Fault>> + Send;
}

pub fn read_tags(tags: impl Tags, choice: TrackChoice) -> Reader {
    Reader::new(try_unfold(Box::new((Some(tags), Unpacker::choosing(choice))), async |mut state| {
        let (tags, unpacker) = &mut *state;
        loop {
            if let Some(raw) = unpacker.next_ready() {
                return Ok(Some((raw, state)));
            }
            let Some(open) = tags else { return Ok(None) };
            if let Some(tag) = open.next_tag().await? {
                unpacker.read(tag)?;
            } else {
                *tags = None;
                unpacker.finish();
            }
        }
    }))
}

pub fn read_file(body: Body, choice: TrackChoice) -> Reader {
    read_tags(File { body, reader: FileReader::default() }, choice)
}

struct File {
    body: Body,
    reader: FileReader,
}

impl Tags for File {
    async fn next_tag(&mut self) -> Result<Option<Tag>, Fault> {
        loop {
            if let Some(tag) = self.reader.next_tag()? {
                return Ok(Some(tag));
            }
            let Some(chunk) = self.body.next().await? else { return Ok(None) };
            self.reader.feed(&chunk);
        }
    }
}
