//! A request's parameters. Each is taken out as it is understood, so that one that is left over can be refused.

use std::ops::RangeInclusive;

use serde_json::{Map, Value};

use super::refusal::{Cause, Outcome, Refusal};
use super::signing::Received;
use crate::input::{Checked, Invalid, from_json, in_range, require};
use crate::time::Timestamp;

/// As in `WatermarkList.0.Width`.
const MAX_DEPTH: usize = 3;

pub struct Params(Map<String, Value>);

impl Params {
    pub fn new(field: &str, value: Value) -> Checked<Self> {
        let Value::Object(mut fields) = value else { return Err(Invalid::new(field, "must be a JSON object")) };
        fields.retain(|_, value| !value.is_null());
        Ok(Self(fields))
    }

    /// From the query and the body together.
    pub fn of(request: &Received) -> Checked<Self> {
        let is_json = request.header("content-type").starts_with("application/json") && !request.body.is_empty();
        let malformed = |error| Invalid::new("", format!("malformed JSON: {error}"));
        let (mut all, form): (Value, &[u8]) = match is_json {
            true => (serde_json::from_slice(&request.body).map_err(malformed)?, b""),
            false => (Map::new().into(), &request.body),
        };
        require(all.is_object(), "", "the body must be a JSON object")?;
        for (name, value) in [request.query().as_bytes(), form].into_iter().flat_map(url::form_urlencoded::parse) {
            let mut place = &mut all;
            for step in name.splitn(MAX_DEPTH, '.') {
                require(place.is_null() || place.is_object(), &name, "is given twice")?;
                place = &mut place[step];
            }
            require(place.is_null(), &name, "is given twice")?;
            *place = value.into();
        }
        Self::new("", all)
    }

    pub fn names(&self) -> impl Iterator<Item = &String> {
        self.0.keys()
    }

    pub fn take(&mut self, name: &str) -> Option<Value> {
        self.0.shift_remove(name)
    }

    pub fn set(&mut self, name: &str, value: impl Into<Value>) {
        self.0.insert(name.to_owned(), value.into());
    }

    /// An empty one too, which in an edit removes what there was.
    pub fn text_or_empty(&mut self, name: &str) -> Checked<Option<String>> {
        match self.take(name) {
            Some(Value::Number(number)) => Ok(Some(number.to_string())),
            other => from_json(other.unwrap_or_default()).map_err(|invalid| invalid.within(name)),
        }
    }

    pub fn text(&mut self, name: &str) -> Checked<Option<String>> {
        Ok(self.text_or_empty(name)?.filter(|text| !text.is_empty()))
    }

    pub fn required(&mut self, name: &str) -> Outcome<String> {
        needed(name, self.text(name)?)
    }

    /// It may be written as text.
    pub fn number(&mut self, name: &str, range: RangeInclusive<i64>) -> Checked<Option<i64>> {
        let Some(text) = self.text(name)? else { return Ok(None) };
        let number = text.trim().parse().map_err(|_| Invalid::new(name, "must be a whole number"))?;
        in_range(name, number, range).map(|()| Some(number))
    }

    pub fn time(&mut self, name: &str) -> Checked<Option<Timestamp>> {
        self.text(name)?.map(|text| text.parse().map_err(|problem: String| Invalid::new(name, problem))).transpose()
    }

    /// In a query, a list is JSON, or has a parameter for each item that ends in its number.
    pub fn list(&mut self, name: &str) -> Checked<Option<Vec<Value>>> {
        let items = match self.take(name) {
            None => return Ok(None),
            Some(Value::String(json)) => serde_json::from_str(&json).ok(),
            Some(Value::Object(numbered)) => {
                let placed = numbered.into_iter().map(|(at, item)| Some((at.parse().ok()?, item)));
                Option::<std::collections::BTreeMap<u32, _>>::from_iter(placed)
                    .map(|items| items.into_values().collect())
            }
            Some(other) => from_json(other).ok(),
        };
        items.map(Some).ok_or_else(|| Invalid::new(name, "must be a list"))
    }

    pub fn texts(&mut self, name: &str) -> Checked<Option<Vec<String>>> {
        self.list(name)?.map(|items| from_json(items.into()).map_err(|invalid| invalid.within(name))).transpose()
    }

    /// Refuses a field that cannot be honoured, unless it is empty or has one of the values that mean "off".
    pub fn refuse(&mut self, name: &str, off: &[&str], why: &str) -> Outcome {
        match self.take(name).map(|value| value.as_str().map_or(value.to_string(), str::to_lowercase)) {
            Some(text) if !text.is_empty() && !off.contains(&text.as_str()) => {
                Err(Refusal::of_field(Cause::Unsupported, name, format!("is not supported: {why}")))
            }
            _ => Ok(()),
        }
    }

    pub fn finish(self) -> Outcome {
        self.names()
            .next()
            .map_or(Ok(()), |name| Err(Refusal::of_field(Cause::Unknown, name, "is not a known parameter")))
    }
}

pub fn needed<T>(name: &str, value: Option<T>) -> Outcome<T> {
    value.ok_or_else(|| Refusal::of_field(Cause::Missing, name, "is required"))
}
