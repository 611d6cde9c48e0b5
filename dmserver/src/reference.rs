//! Reference strings, which say where another server's export is.

use std::fmt;
use std::str::FromStr;

use crate::{CellPath, Host, TextError};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reference {
    /// `server://HOST:/PATH`
    Server { host: Host, path: CellPath },
}

impl FromStr for Reference {
    type Err = TextError;

    fn from_str(text: &str) -> Result<Self, TextError> {
        let parts = text.strip_prefix("server://").and_then(|rest| Some((rest, rest.find(":/")?)));
        let (rest, colon) = parts
            .ok_or_else(|| TextError::new(text, "a reference", "write server://HOST:/PATH"))?;
        Ok(Self::Server { host: rest[..colon].parse()?, path: rest[colon + 1..].parse()? })
    }
}

impl fmt::Display for Reference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self::Server { host, path } = self;
        write!(f, "server://{host}:{path}")
    }
}
