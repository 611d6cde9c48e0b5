//! Who may look: on loopback whoever is on the machine, and elsewhere whoever has the token.

use std::fs::{self, File};
use std::io::{self, Write};
use std::net::IpAddr;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::Path;

use axum::http::header::{AUTHORIZATION, HOST};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderValue};
use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD};
use names::Host;

const TOKEN_LENGTHS: std::ops::RangeInclusive<usize> = 20..=1024;

/// Without a token, it is for a listener on loopback.
pub struct Access {
    /// These hashes are compared in constant time.
    token: Option<blake3::Hash>,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Denial {
    NoToken,
    /// A page from elsewhere can have its own name resolve to loopback, but cannot hide that name.
    ForeignHost,
}

impl Access {
    /// For a listener on `address`. Off loopback it reads the token, or makes one if there is none.
    pub fn new(address: IpAddr, token_file: &Path) -> Result<Self, String> {
        let token = (!address.to_canonical().is_loopback()).then(|| load_token(token_file));
        let token = token
            .transpose()
            .map_err(|cause| format!("cannot use {}: {cause}", token_file.display()))?;
        Ok(Self { token: token.map(|token| blake3::hash(token.as_bytes())) })
    }

    pub fn needs_token(&self) -> bool {
        self.token.is_some()
    }

    pub(super) fn check(&self, headers: &HeaderMap) -> Result<(), Denial> {
        match self.token {
            Some(token) if headers.get(AUTHORIZATION).and_then(offered) == Some(token) => Ok(()),
            Some(_) => Err(Denial::NoToken),
            None if headers.get(HOST).is_some_and(names_loopback) => Ok(()),
            None => Err(Denial::ForeignHost),
        }
    }
}

/// A bearer token (RFC 6750), or the password of any user (RFC 7617).
fn offered(header: &HeaderValue) -> Option<blake3::Hash> {
    let (scheme, value) = header.to_str().ok()?.split_once(' ')?;
    match scheme.to_ascii_lowercase().as_str() {
        "bearer" => Some(blake3::hash(value.trim().as_bytes())),
        "basic" => {
            let pair = BASE64_STANDARD.decode(value.trim()).ok()?;
            Some(blake3::hash(pair.splitn(2, |&byte| byte == b':').nth(1)?.trim_ascii()))
        }
        _ => None,
    }
}

fn names_loopback(header: &HeaderValue) -> bool {
    let authority = Authority::try_from(header.as_bytes()).ok();
    match authority.and_then(|it| it.host().parse().ok()) {
        Some(Host::Address(address)) => address.is_loopback(),
        Some(Host::Name(name)) => name == "localhost",
        None => false,
    }
}

fn load_token(path: &Path) -> io::Result<String> {
    if !path.try_exists()? {
        make_token(path)?;
    }
    if fs::metadata(path)?.permissions().mode() & 0o077 != 0 {
        return Err(io::Error::other("other users have access to it; give it mode 600"));
    }
    let text = names::read_text(path)?;
    let token = text.trim();
    if !TOKEN_LENGTHS.contains(&token.len()) || !token.bytes().all(|it| it.is_ascii_graphic()) {
        return Err(io::Error::other(format!(
            "a token is {} to {} ASCII characters without spaces; delete the file to get a new one",
            TOKEN_LENGTHS.start(),
            TOKEN_LENGTHS.end()
        )));
    }
    Ok(token.into())
}

/// A crash leaves the whole token or none.
fn make_token(path: &Path) -> io::Result<()> {
    let draft = path.with_extension("new");
    let _ = fs::remove_file(&draft);
    let mut file = File::options().create_new(true).write(true).mode(0o600).open(&draft)?;
    writeln!(file, "{}", BASE64_URL_SAFE_NO_PAD.encode(peer::random::<24>()))?;
    file.sync_all()?;
    fs::rename(draft, path)?;
    path.parent().map_or(Ok(()), |dir| File::open(dir)?.sync_all())
}

#[cfg(test)]
mod tests {
    use axum::http::HeaderName;

    use super::*;

    const OUTSIDE: IpAddr = IpAddr::V4(std::net::Ipv4Addr::UNSPECIFIED);

    fn admits(access: &Access, name: HeaderName, value: &str) -> bool {
        access.check(&HeaderMap::from_iter([(name, value.parse().unwrap())])).is_ok()
    }

    #[test]
    fn on_loopback_the_host_must_be_loopback() {
        let access = Access::new([127, 0, 0, 1].into(), Path::new("")).unwrap();
        for host in ["localhost", "LOCALHOST.:80", "127.0.0.1:8080", "127.9.9.9", "[::1]:8080"] {
            assert!(admits(&access, HOST, host), "{host}");
        }
        for host in ["", "example.org", "localhost.example", "127.0.0.1.example", "0.0.0.0", "["] {
            assert!(!admits(&access, HOST, host), "{host}");
        }
        assert_eq!(access.check(&HeaderMap::new()), Err(Denial::ForeignHost));
    }

    #[test]
    fn elsewhere_only_the_whole_token_will_do() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("token");
        let access = Access::new(OUTSIDE, &path).unwrap();
        let token = load_token(&path).unwrap();
        let basic = |pair: &str| format!("Basic {}", BASE64_STANDARD.encode(pair));
        for good in [format!("bearer {token}"), basic(&format!("ann:{token}"))] {
            assert!(admits(&access, AUTHORIZATION, &good), "{good}");
        }
        let (short, long) = (format!("Bearer {}", &token[1..]), format!("Bearer {token}x"));
        for bad in [&short, &long, &token, &basic(&token), &basic(":"), "Bearer ", "Basic !", ""] {
            assert!(!admits(&access, AUTHORIZATION, bad), "{bad}");
        }
        assert!(!admits(&access, HOST, "localhost"));
    }

    #[test]
    fn a_short_or_exposed_token_is_refused() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("token");
        let attempt = |text: &str, mode| {
            fs::write(&path, text).unwrap();
            fs::set_permissions(&path, fs::Permissions::from_mode(mode)).unwrap();
            Access::new(OUTSIDE, &path).err().unwrap_or_default()
        };
        assert_eq!(attempt("one-of-the-operators-own\r\n", 0o600), "");
        assert!(attempt("one-of-the-operators-own", 0o640).contains("mode 600"));
        assert!(attempt("\n", 0o600).contains("20 to 1024"));
    }
}
