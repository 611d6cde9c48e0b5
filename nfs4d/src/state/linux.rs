//! Recognises Linux by the name that it gives itself.

use std::net::IpAddr;

pub(super) fn is_linux(name: &[u8]) -> bool {
    name.starts_with(b"Linux NFSv4")
}

pub(super) fn is_linux_4_0(name: &[u8]) -> bool {
    name.starts_with(b"Linux NFSv4.0 ")
}

/// On 4.0, Linux ends its name with the server's address unless it was mounted with `migration`.
/// Without that ending it is the same client on every server.
pub(crate) fn cell_wide_name(name: &[u8], uses_sessions: bool) -> &[u8] {
    let parts = str::from_utf8(name).ok().and_then(|name| name.rsplit_once('/'));
    let stem = parts.filter(|(stem, server)| {
        !uses_sessions && is_linux_4_0(stem.as_bytes()) && server.parse::<IpAddr>().is_ok()
    });
    stem.map_or(name, |(stem, _)| stem.as_bytes())
}
