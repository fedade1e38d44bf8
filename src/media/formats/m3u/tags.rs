//! Tags, their attributes, and the variables of `EXT-X-DEFINE`.

use std::cell::Cell;
use std::collections::HashMap;

use url::Url;

/// A short playlist could otherwise grow without bound.
const MAX_SUBSTITUTED_BYTES: usize = 32 << 20;

/// A tag's name and what follows it. `None` for a URI.
pub fn split(line: &str) -> Option<(&str, &str)> {
    let tag = line.strip_prefix('#')?;
    Some(tag.split_once(':').map_or((tag, ""), |(name, value)| (name.trim_end(), value.trim_start())))
}

/// An attribute's value, without its quotes.
pub fn attribute<'a>(mut list: &'a str, wanted: &str) -> Option<&'a str> {
    loop {
        let (name, rest) = list.split_once('=')?;
        let (value, rest) = match rest.trim_start().strip_prefix('"') {
            Some(quoted) => quoted.split_once('"').unwrap_or((quoted, "")),
            None => rest.split_once(',').unwrap_or((rest, "")),
        };
        if name.rsplit(',').next().is_some_and(|name| name.trim().eq_ignore_ascii_case(wanted)) {
            return Some(value.trim());
        }
        list = rest;
    }
}

#[derive(Clone, Debug, Default)]
pub struct Variables(HashMap<String, String>);

impl Variables {
    pub(super) fn defined_in<'a>(
        lines: impl Iterator<Item = &'a str>,
        url: &Url,
        imports: &Self,
    ) -> Result<Self, String> {
        let mut values = HashMap::new();
        for (_, list) in lines.filter_map(split).filter(|(name, _)| *name == "EXT-X-DEFINE") {
            let (name, value) = if let Some(name) = attribute(list, "IMPORT") {
                let missing = || format!("it imports the variable {name}, which no master playlist defines");
                (name, imports.0.get(name).ok_or_else(missing)?.clone())
            } else if let Some(name) = attribute(list, "QUERYPARAM") {
                let mut options = url.query().unwrap_or_default().split('&').filter_map(|pair| pair.split_once('='));
                let missing = || format!("it needs the option {name} in its URL");
                let (_, value) = options.find(|(option, _)| *option == name).ok_or_else(missing)?;
                (name, percent_encoding::percent_decode_str(value).decode_utf8_lossy().into_owned())
            } else {
                let Some(pair) = attribute(list, "NAME").zip(attribute(list, "VALUE")) else { continue };
                (pair.0, pair.1.to_owned())
            };
            values.entry(name.to_owned()).or_insert(value);
        }
        Ok(Self(values))
    }

    pub(super) fn substituter(&self) -> Substituter<'_> {
        Substituter { variables: self, bytes_left: Cell::new(MAX_SUBSTITUTED_BYTES) }
    }
}

/// Fills in the variables of one playlist.
pub struct Substituter<'a> {
    variables: &'a Variables,
    bytes_left: Cell<usize>,
}

impl Substituter<'_> {
    pub fn text(&self, mut text: &str) -> Result<String, String> {
        let mut filled = String::new();
        while let Some((before, after)) = text.split_once("{$")
            && let Some((name, rest)) = after.split_once('}')
        {
            let undefined = || format!("it uses the variable {name}, which it does not define");
            let value = self.variables.0.get(name).ok_or_else(undefined)?;
            self.bytes_left.set(self.bytes_left.get().checked_sub(value.len()).ok_or("its variables are too long")?);
            filled.extend([before, value]);
            text = rest;
        }
        Ok(filled + text)
    }

    /// An empty value counts as none.
    pub fn attribute(&self, list: &str, name: &str) -> Result<Option<String>, String> {
        attribute(list, name).filter(|value| !value.is_empty()).map(|value| self.text(value)).transpose()
    }
}
