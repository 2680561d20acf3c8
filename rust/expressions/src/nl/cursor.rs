//! The fields of a file, as text or in binary. Both forms have the same records.

/// Why a file cannot be read, and on which line if it is text.
#[derive(Debug, thiserror::Error)]
#[error("{cause}")]
pub struct Malformed {
    pub cause: String,
    pub line: Option<usize>,
}

pub type Result<T> = std::result::Result<T, Malformed>;

/// The most bytes of a field that a message shows.
const SHOWN: usize = 40;

#[derive(Clone, Copy, PartialEq)]
pub enum Encoding {
    Text,
    LittleEndian,
    BigEndian,
}

pub struct Cursor<'a> {
    data: &'a [u8],
    at: usize,
    pub encoding: Encoding,
}

impl<'a> Cursor<'a> {
    pub fn new(data: &'a [u8]) -> Self {
        Self { data, at: 0, encoding: Encoding::Text }
    }

    #[cold]
    pub fn error(&self, cause: impl Into<String>) -> Malformed {
        let cause = cause.into();
        if self.encoding != Encoding::Text {
            return Malformed { cause: format!("at byte {}, {cause}", self.at), line: None };
        }
        let before = &self.data[..self.at.min(self.data.trim_ascii_end().len())];
        Malformed { cause, line: Some(1 + before.iter().filter(|&&byte| byte == b'\n').count()) }
    }

    #[cold]
    fn unexpected(&self, expected: &str, found: &[u8]) -> Malformed {
        if found.is_empty() && self.data[self.at..].trim_ascii().is_empty() {
            return self.cut_off(expected);
        }
        let found = found[..found.len().min(SHOWN)].escape_ascii();
        self.error(format!("expected {expected}, found '{found}'"))
    }

    #[cold]
    pub fn cut_off(&self, expected: &str) -> Malformed {
        self.error(format!("the file is cut off: it ends before {expected}"))
    }

    fn skip(&mut self, is_skipped: impl Fn(u8) -> bool) {
        while self.data.get(self.at).is_some_and(|&byte| is_skipped(byte)) {
            self.at += 1;
        }
    }

    /// Whether the line holds another field.
    pub fn has_field(&mut self) -> bool {
        self.skip(|byte| matches!(byte, b' ' | b'\t' | b'\r'));
        !matches!(self.data.get(self.at), None | Some(b'\n' | b'#'))
    }

    fn field(&mut self) -> &'a [u8] {
        self.has_field();
        let start = self.at;
        self.skip(|byte| !byte.is_ascii_whitespace() && byte != b'#');
        &self.data[start..self.at]
    }

    /// Moves to the next record, and says whether there is one. Until then, errors name this line.
    pub fn next_record(&mut self) -> Result<bool> {
        if self.encoding == Encoding::Text {
            if self.has_field() {
                let extra = self.field();
                return Err(self.unexpected("the end of the line", extra));
            }
            while self.at < self.data.len() && !self.has_field() {
                self.skip_line();
            }
        }
        Ok(self.at < self.data.len())
    }

    pub fn skip_line(&mut self) {
        self.skip(|byte| byte != b'\n');
        self.at = self.data.len().min(self.at + 1);
    }

    /// The character that says what a record is.
    pub fn key(&mut self, expected: &str) -> Result<u8> {
        self.bytes::<1>(expected).map(|[key]| key)
    }

    /// The key of the next record, which must exist.
    pub fn next_key(&mut self, expected: &str) -> Result<u8> {
        self.next_record()?;
        self.key(expected)
    }

    /// The next bytes, the least significant first.
    fn bytes<const N: usize>(&mut self, expected: &str) -> Result<[u8; N]> {
        let mut bytes =
            *self.data[self.at..].first_chunk().ok_or_else(|| self.cut_off(expected))?;
        self.at += N;
        if self.encoding == Encoding::BigEndian {
            bytes.reverse();
        }
        Ok(bytes)
    }

    fn parsed<T: std::str::FromStr>(&mut self, expected: &str) -> Result<T> {
        let field = self.field();
        let value = str::from_utf8(field).ok().and_then(|text| text.parse().ok());
        value.ok_or_else(|| self.unexpected(expected, field))
    }

    pub fn integer(&mut self, expected: &str) -> Result<i64> {
        match self.encoding {
            Encoding::Text => self.parsed(expected),
            _ => Ok(i32::from_le_bytes(self.bytes(expected)?).into()),
        }
    }

    pub fn short(&mut self, expected: &str) -> Result<i64> {
        match self.encoding {
            Encoding::Text => self.parsed(expected),
            _ => Ok(i16::from_le_bytes(self.bytes(expected)?).into()),
        }
    }

    pub fn count(&mut self, expected: &str) -> Result<usize> {
        let count = self.integer(expected)?;
        count.try_into().map_err(|_| self.error(format!("expected {expected}, found {count}")))
    }

    /// The number of one of `count` things.
    pub fn index(&mut self, name: &str, count: usize) -> Result<usize> {
        match self.count(name)? {
            index if index < count => Ok(index),
            index => Err(self.error(format!(
                "expected {name}, but {index} is out of range: there are {count}, numbered from 0"
            ))),
        }
    }

    /// A number that may be infinite.
    pub fn limit(&mut self, expected: &str) -> Result<f64> {
        let value = match self.encoding {
            Encoding::Text => self.parsed(expected)?,
            _ => f64::from_le_bytes(self.bytes(expected)?),
        };
        if value.is_nan() { Err(self.unexpected(expected, b"nan")) } else { Ok(value) }
    }

    pub fn real(&mut self, expected: &str) -> Result<f64> {
        let value = self.limit(expected)?;
        if value.is_finite() { Ok(value) } else { Err(self.unexpected(expected, b"inf")) }
    }

    pub fn name(&mut self) -> Result<String> {
        let name = if self.encoding == Encoding::Text {
            self.field()
        } else {
            let length = self.count("the length of a name")?;
            let name = self.data[self.at..].get(..length).ok_or_else(|| self.cut_off("a name"))?;
            self.at += length;
            name
        };
        Ok(name[..name.len().min(SHOWN)].escape_ascii().to_string())
    }
}
