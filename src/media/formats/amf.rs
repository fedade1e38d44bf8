//! AMF0, the encoding of RTMP's commands and FLV's metadata.

use bytes::{Buf, BufMut, BytesMut};

const MAX_DEPTH: usize = 16;
/// Metadata can list every keyframe of a file. Nothing that we read comes that late.
const MAX_VALUES: usize = 4096;
const OBJECT_END: [u8; 3] = [0, 0, 9];

#[derive(Clone, Debug, PartialEq)]
pub enum Amf {
    Number(f64),
    Boolean(bool),
    Text(String),
    Object(Vec<(String, Amf)>),
    /// An "ECMA array", which is what metadata uses.
    Map(Vec<(String, Amf)>),
    List(Vec<Amf>),
    Null,
}

impl From<&str> for Amf {
    fn from(text: &str) -> Self {
        Self::Text(text.to_owned())
    }
}

impl Amf {
    pub fn object<'a>(fields: impl IntoIterator<Item = (&'a str, Amf)>) -> Self {
        Self::Object(owned(fields))
    }

    pub fn map<'a>(fields: impl IntoIterator<Item = (&'a str, Amf)>) -> Self {
        Self::Map(owned(fields))
    }

    pub fn text(&self) -> &str {
        if let Self::Text(text) = self { text } else { "" }
    }

    pub fn number(&self) -> Option<f64> {
        if let Self::Number(number) = self { Some(*number) } else { None }
    }

    pub fn field(&self, name: &str) -> &Self {
        let (Self::Object(fields) | Self::Map(fields)) = self else { return &Self::Null };
        fields.iter().find(|(known, _)| known == name).map_or(&Self::Null, |(_, value)| value)
    }

    pub fn encode(values: &[Self]) -> BytesMut {
        let mut output = BytesMut::new();
        values.iter().for_each(|value| value.write(&mut output));
        output
    }

    /// The values up to the end, or up to the first that is damaged.
    pub fn decode(input: &[u8]) -> Vec<Self> {
        let mut reader = Reader { input, values_left: MAX_VALUES };
        std::iter::from_fn(|| reader.value(0)).collect()
    }

    fn write(&self, output: &mut BytesMut) {
        let write_text = |output: &mut BytesMut, text: &str| {
            output.put_u16(text.len() as u16);
            output.put_slice(text.as_bytes());
        };
        match self {
            Self::Number(number) => {
                output.put_u8(0);
                output.put_f64(*number);
            }
            Self::Boolean(value) => output.put_slice(&[1, u8::from(*value)]),
            Self::Text(text) => {
                output.put_u8(2);
                write_text(output, text);
            }
            Self::Object(fields) | Self::Map(fields) => {
                if matches!(self, Self::Map(_)) {
                    output.put_u8(8);
                    output.put_u32(fields.len() as u32);
                } else {
                    output.put_u8(3);
                }
                for (name, value) in fields {
                    write_text(output, name);
                    value.write(output);
                }
                output.put_slice(&OBJECT_END);
            }
            Self::List(items) => {
                output.put_u8(10);
                output.put_u32(items.len() as u32);
                items.iter().for_each(|item| item.write(output));
            }
            Self::Null => output.put_u8(5),
        }
    }
}

fn owned<'a>(fields: impl IntoIterator<Item = (&'a str, Amf)>) -> Vec<(String, Amf)> {
    fields.into_iter().map(|(name, value)| (name.to_owned(), value)).collect()
}

struct Reader<'a> {
    input: &'a [u8],
    values_left: usize,
}

impl Reader<'_> {
    fn value(&mut self, depth: usize) -> Option<Amf> {
        if depth > MAX_DEPTH {
            return None;
        }
        self.values_left = self.values_left.checked_sub(1)?;
        Some(match self.input.try_get_u8().ok()? {
            0 => Amf::Number(self.input.try_get_f64().ok()?),
            1 => Amf::Boolean(self.input.try_get_u8().ok()? != 0),
            2 => Amf::Text(self.text(2)?),
            3 => Amf::Object(self.fields(depth)?),
            5 | 6 => Amf::Null,
            8 => Amf::Map(self.input.try_get_u32().ok().and_then(|_| self.fields(depth))?),
            10 => Amf::List((0..self.input.try_get_u32().ok()?).map(|_| self.value(depth + 1)).collect::<Option<_>>()?),
            11 => {
                let (date, _zone) = (self.input.try_get_f64().ok()?, self.input.try_get_i16().ok()?);
                Amf::Number(date)
            }
            12 => Amf::Text(self.text(4)?),
            _ => return None,
        })
    }

    fn text(&mut self, length_bytes: usize) -> Option<String> {
        let length = self.input.try_get_uint(length_bytes).ok()? as usize;
        Some(String::from_utf8_lossy(self.input.split_off(..length)?).into_owned())
    }

    fn fields(&mut self, depth: usize) -> Option<Vec<(String, Amf)>> {
        let mut fields = Vec::new();
        // Some encoders leave out the last object's end.
        while !self.input.is_empty() && !self.input.starts_with(&OBJECT_END) {
            fields.push((self.text(2)?, self.value(depth + 1)?));
        }
        self.input = self.input.get(OBJECT_END.len()..).unwrap_or_default();
        Some(fields)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn values() -> impl Strategy<Value = Amf> {
        let leaf = prop_oneof![
            Just(Amf::Null),
            any::<bool>().prop_map(Amf::Boolean),
            (-1e9..1e9).prop_map(Amf::Number),
            ".{0,20}".prop_map(Amf::Text)
        ];
        leaf.prop_recursive(4, 32, 4, |inner| {
            let fields = || prop::collection::vec(("[a-z]{1,8}", inner.clone()), 0..4);
            prop_oneof![
                fields().prop_map(Amf::Object),
                fields().prop_map(Amf::Map),
                prop::collection::vec(inner.clone(), 0..4).prop_map(Amf::List)
            ]
        })
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(300))]

        #[test]
        fn values_survive_encoding(values in prop::collection::vec(values(), 0..4)) {
            prop_assert_eq!(Amf::decode(&Amf::encode(&values)), values);
        }
    }

    #[test]
    fn nesting_and_length_are_capped() {
        assert_eq!(Amf::decode(&[3, 0, 1, b'a'].repeat(100_000)), []);
        assert_eq!(Amf::decode(&[5; 100_000]).len(), MAX_VALUES);
    }
}
