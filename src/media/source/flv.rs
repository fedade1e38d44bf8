//! Reading a stream of FLV tags, wherever they come from.

use futures_util::stream::try_unfold;

use super::{Body, Reader};
use crate::media::fault::Fault;
use crate::media::formats::flv::{FileReader, Tag, Unpacker};

pub trait Tags: Send + 'static {
    /// `None` at the end.
    fn next_tag(&mut self) -> impl Future<Output = Result<Option<Tag>, Fault>> + Send;
}

pub fn read_tags(tags: impl Tags) -> Reader {
    Reader::new(try_unfold(Box::new((tags, Unpacker::default())), async |mut state| {
        let (tags, unpacker) = &mut *state;
        loop {
            if let Some(raw) = unpacker.next_ready() {
                return Ok(Some((raw, state)));
            }
            let Some(tag) = tags.next_tag().await? else { return Ok(None) };
            unpacker.read(tag)?;
        }
    }))
}

pub fn read_file(body: Body) -> Reader {
    read_tags(File { body, reader: FileReader::default() })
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
