//! Hosts, by name or by address.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use crate::TextError;

/// An IP address, or a host name in lower case. Safe in a mount option or a zone file as it is.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Host {
    Address(IpAddr),
    Name(String),
}

impl Host {
    /// Without the brackets that an IPv6 address has when a colon follows it.
    pub fn bare(&self) -> String {
        match self {
            Self::Address(address) => address.to_string(),
            Self::Name(name) => name.clone(),
        }
    }
}

impl FromStr for Host {
    type Err = TextError;

    fn from_str(text: &str) -> Result<Self, TextError> {
        let bare = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text);
        if let Ok(address) = bare.parse::<IpAddr>() {
            return Ok(Self::Address(address.to_canonical()));
        }
        let name = text.strip_suffix('.').unwrap_or(text).to_ascii_lowercase();
        let is_label = |label: &str| {
            let is_plain =
                label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
            (1..=63).contains(&label.len()) && is_plain && !label.starts_with('-')
        };
        let is_mistyped_address = name.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
        if name.len() > 253 || !name.split('.').all(is_label) || is_mistyped_address {
            return Err(TextError::new(
                text,
                "a host",
                "give an IP address or a host name, without a port",
            ));
        }
        Ok(Self::Name(name))
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address(IpAddr::V6(address)) => f.pad(&format!("[{address}]")),
            other => f.pad(&other.bare()),
        }
    }
}

crate::serde_as_text!(Host);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hosts_have_one_spelling() {
        assert_eq!("NFS.Example.".parse::<Host>().unwrap().to_string(), "nfs.example");
        assert_eq!("2001:DB8::1".parse::<Host>().unwrap().to_string(), "[2001:db8::1]");
        for text in ["", "a,rw", "a b", "-o", "a:2049", "192.0.2.256", "a..b"] {
            assert!(text.parse::<Host>().is_err(), "{text:?}");
        }
    }
}
