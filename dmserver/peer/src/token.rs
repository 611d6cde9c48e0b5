//! Invitations to join a cell.
//!
//! The text is `glamour1-` and then URL-safe base64 of: the cell's id (8 bytes), the fingerprint of
//! its authority (32), the secret (16), the cell's name, a slash, servers' addresses with commas
//! between them, and the first 4 bytes of the BLAKE3 of all that.

use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use names::Label;
use serde::{Deserialize, Serialize};

use crate::{Address, Anchor, Fingerprint};

const PREFIX: &str = "glamour1-";
const CHECK_BYTES: usize = 4;

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Secret(#[serde(with = "hex")] [u8; 16]);

impl Secret {
    pub fn generate() -> Self {
        Self(crate::random())
    }

    pub fn fingerprint(&self) -> Fingerprint {
        Fingerprint::of(&self.0)
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Token {
    pub cell: Label,
    pub anchor: Anchor,
    pub secret: Secret,
    /// Where to present it, in order.
    pub servers: Vec<Address>,
}

impl Token {
    fn decode(text: &str) -> Option<Self> {
        let bytes = URL_SAFE_NO_PAD.decode(text.strip_prefix(PREFIX)?).ok()?;
        let (body, check) = bytes.split_last_chunk::<CHECK_BYTES>()?;
        let (&cell, rest) =
            body.split_first_chunk().filter(|_| Fingerprint::of(body).0.starts_with(check))?;
        let (&authority, rest) = rest.split_first_chunk()?;
        let (&secret, rest) = rest.split_first_chunk()?;
        let (name, servers) = str::from_utf8(rest).ok()?.split_once('/')?;
        let servers = servers.split(',').map(|text| text.parse().ok()).collect::<Option<_>>()?;
        Some(Self {
            cell: name.parse().ok()?,
            anchor: Anchor { cell, authority: Fingerprint(authority) },
            secret: Secret(secret),
            servers,
        })
    }
}

impl FromStr for Token {
    type Err = &'static str;

    /// A terminal or a mail program may have folded it.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::decode(&text.replace(char::is_whitespace, ""))
            .ok_or("that is not a whole token; copy all that `glamour-admin server invite` prints")
    }
}

impl fmt::Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let servers = Vec::from_iter(self.servers.iter().map(Address::to_string)).join(",");
        let text = format!("{}/{servers}", self.cell);
        let mut bytes =
            [&self.anchor.cell[..], &self.anchor.authority.0, &self.secret.0, text.as_bytes()]
                .concat();
        bytes.extend_from_slice(&Fingerprint::of(&bytes).0[..CHECK_BYTES]);
        write!(f, "{PREFIX}{}", URL_SAFE_NO_PAD.encode(bytes))
    }
}

names::serde_as_text!(Token);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_survives_folding_but_not_cutting() {
        let anchor = Anchor { cell: [1; 8], authority: Fingerprint::of(b"") };
        let servers = vec!["192.0.2.1".parse().unwrap(), "[2001:db8::1]:7".parse().unwrap()];
        let token =
            Token { cell: "a, b".parse().unwrap(), anchor, secret: Secret::generate(), servers };
        let text = token.to_string();
        assert_eq!(format!(" {}\r\n{}\n", &text[..40], &text[40..]).parse(), Ok(token));
        assert!((0..text.len()).all(|length| text[..length].parse::<Token>().is_err()));
    }
}
